"""``python -m bayesms`` is the ``bayesms`` command."""

from bayesms.cli import main

if __name__ == "__main__":
    main()

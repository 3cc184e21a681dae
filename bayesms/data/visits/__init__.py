"""States that are seen only at visits: `VisitHistory`, its layouts and its arrays."""

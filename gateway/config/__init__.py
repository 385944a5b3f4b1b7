"""Site and mapping files, turned into typed, checked objects."""

//! Downey's application API, dependent regions and control region.

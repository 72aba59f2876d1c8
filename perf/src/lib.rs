//! Downey's load generator.

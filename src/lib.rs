//! Downey.

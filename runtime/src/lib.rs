//! Downey's supervision, log, store, locks and unit of work.

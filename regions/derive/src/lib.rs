//! Derives for Downey's segments and messages.

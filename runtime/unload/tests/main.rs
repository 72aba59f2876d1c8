//! Loads and unloads against a store in memory.

mod fields;
mod files;
mod mutations;
mod support;

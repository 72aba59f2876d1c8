//! Tests of the whole tree.

mod faults;
mod fixture;
mod transactions;

//! Tests of the whole tree.

mod commands;
mod faults;
mod fixture;
mod terminals;
mod transactions;

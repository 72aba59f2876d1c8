//! Tests of the whole tree.

mod commands;
mod effects;
mod faults;
mod fixture;
mod terminals;
mod transactions;

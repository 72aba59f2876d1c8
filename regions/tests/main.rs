//! Tests of the whole tree.

mod commands;
mod effects;
mod faults;
mod fixture;
mod regions;
mod terminals;
mod transactions;

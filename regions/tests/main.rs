//! Tests of the whole tree.

mod commands;
mod definitions;
mod effects;
mod faults;
mod fixture;
mod links;
mod operations;
mod organisations;
mod plex;
mod prepared;
mod regions;
mod terminals;
mod transactions;

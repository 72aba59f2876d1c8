//! Tests of the whole product.

mod api;
mod cli;
mod durability;
mod harness;
mod listeners;
mod manual;
mod serving;

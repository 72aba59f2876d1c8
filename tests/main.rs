//! Tests of the whole product.

mod api;
mod cli;
mod durability;
mod gateway;
mod harness;
mod listeners;
mod manual;
mod serving;
mod standby;

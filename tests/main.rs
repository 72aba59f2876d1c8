//! Tests of the whole product.

mod api;
mod harness;
mod serving;

//! Tests of the whole product.

mod api;

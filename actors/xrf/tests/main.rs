//! The standby's tests.

mod model;

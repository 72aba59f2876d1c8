//! The standby's tests.

mod model;
mod simulated;
mod site;
mod witness;

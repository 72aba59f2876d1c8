//! Tests of the whole product.

mod api;
mod architecture;
mod capture;
mod cli;
mod cobol;
mod data;
mod definitions;
mod durability;
mod gateway;
mod harness;
mod hosts;
mod installing;
mod limits;
mod links;
mod listeners;
mod manual;
mod monitoring;
#[cfg(all(feature = "outside-tests", feature = "postgres"))]
mod plex;
mod recovery;
mod screens;
mod security;
mod serving;
#[cfg(feature = "sql")]
mod sql;
mod standby;
mod tls;
mod two_phase;
mod wholesale;
#[cfg(feature = "outside-tests")]
mod zowe;

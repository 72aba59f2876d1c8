//! Pairs and trackers of real processes, with clients that count every deposit.

mod capture;
mod commands;
mod definitions;
mod encryption;
#[cfg(feature = "outside-tests")]
mod etcd;
mod failures;
mod jobs;
mod links;
mod pair;
mod poison;
mod recovery;
mod relay;
mod remote;
mod schedule;
#[cfg(feature = "sql")]
mod sql;

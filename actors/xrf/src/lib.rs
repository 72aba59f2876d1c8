//! The hot standby (XRF) and the remote site tracker (RSR).
//!
//! A [`Standby`] lasts as long as its process. For each life of the core it finds the system's
//! role, and then leads or follows until that life must end. [`machine`] decides who may lead.

mod follower;
mod greeting;
mod leader;
pub mod machine;
mod node;
mod pair;
mod peer;
mod standby;
mod surveillance;
mod tracker;
mod view;
pub mod witness;

pub use greeting::Greeting;
pub use standby::{Order, Profile, Standby};
pub use surveillance::Intervals;
pub use view::{Ending, Lag, Partner, Phase, Role, View};

/// Reads a fuzzer's input as what a caller sends after its greeting.
#[doc(hidden)]
pub async fn fuzz(stream: downey_runtime::env::Stream) {
    let Ok(mut link) = peer::Link::open(stream, false).await else { return };
    while link.reader.next(|| {}).await.is_ok() {}
}

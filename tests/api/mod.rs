//! The typed API, driven through the test kit.

#[path = "../../examples/bank/bank.rs"]
mod bank;
mod books;
pub mod calls;
mod effects;
mod messages;
mod programs;
mod segments;
mod source;

use downey::testing::{Failure, TestSystem};
use downey::{Application, Result, Unit};

/// Runs `handler` as one transaction, which must commit.
fn run(
    application: Application,
    handler: impl AsyncFn(&mut Unit<'_>) -> Result<()> + Clone + Send + Sync + 'static,
) -> TestSystem {
    let handler = async move |unit: &mut Unit<'_>, (): ()| handler(unit).await;
    let system = TestSystem::start(application.transaction("RUN", handler));
    assert_eq!(system.text("RUN"), Ok(String::new()));
    system
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(
    outcome: Result<T, Failure>,
    kind: fn(String) -> Failure,
    with: &str,
) {
    let failure = outcome.unwrap_err();
    let same_kind =
        std::mem::discriminant(&failure) == std::mem::discriminant(&kind(String::new()));
    assert!(same_kind && failure.to_string().contains(with), "{failure:?}");
}

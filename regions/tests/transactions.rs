//! Golden scripts of routing, scheduling, commit and abends.

use crate::fixture::{Plan, run_script};

macro_rules! scripts {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() -> std::io::Result<()> {
            run_script(concat!("tests/scripts/transactions/", stringify!($name)), Plan::default())
        }
    )*};
}

scripts! {
    abends backout classes commit_modes deadlock exclusive_intent expiry express keys
    limit_priority limits lterm message_calls overload parallel priorities processing_limit
    pseudo_wfi regions retry routing serial shutdown suspension switches wait_for_input
    wake_all_waiters
}

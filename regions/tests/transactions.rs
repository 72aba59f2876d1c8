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
    routing
}

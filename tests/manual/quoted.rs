//! The manual's Rust that no example has. Compiling it is the test.

#![allow(dead_code, unused_variables, reason = "the manual shows it, and nothing calls it")]

mod automation {
    use downey::Name;
    use downey::exits::{Handling, OperatorExit, Seen};

    struct Alerts;

    impl OperatorExit for Alerts {
        fn see(&self, seen: Seen<'_>) -> Handling {
            match seen {
                Seen::Message(text) if text.starts_with("DFS554") => {
                    Handling::default().pass_to_token(Name::new("ALERTS"))
                }
                _ => Handling::default(),
            }
        }
    }
}

mod dbctl {
    use downey::dbctl::{Adapter, Decision, Options};
    use downey::{Function, Name, Pcb};

    #[derive(Clone, Copy)]
    struct Log;

    impl Log {
        fn has_commit(self, unit: u64) -> bool {
            false
        }

        fn force_commit(self, unit: u64) {}
    }

    fn deposit(
        log: Log,
        unit: u64,
        ssa: Vec<u8>,
        mut area: Vec<u8>,
    ) -> Result<(), Box<dyn std::error::Error>> {
        let options = Options::new(Name::new("CICS1"), ["127.0.0.1:9997"]);
        let adapter = Adapter::start(options, move |unit| {
            Some(if log.has_commit(unit) { Decision::Commit } else { Decision::Abort })
        });
        adapter.wait_until_ready()?;

        let mut task = adapter.schedule(Name::new("BANK"), unit)?;
        task.call(Pcb::Database(0), Function::Ghu, &[&ssa], &mut area)?;
        task.call(Pcb::Database(0), Function::Repl, &[], &mut area)?;
        let prepared = task.prepare()?; // the vote
        log.force_commit(unit); // the decision
        prepared.commit()?;
        Ok(())
    }
}

mod dli {
    use downey::Name;

    fn main() {
        downey::exits::register_index_exit(Name::new("OPENONLY"), |order: &[u8]| order[8] == b'O');
    }
}

mod effects {
    use std::time::Duration;

    use downey::prelude::*;
    use downey::{Call, CallResult};

    #[derive(Message)]
    struct Expire {
        number: u64,
    }

    fn order(unit: &mut Unit<'_>, number: u64, customer: String, charge: u64) -> Result<()> {
        unit.send_after(Duration::from_secs(900), "EXPIRE", &Expire { number })?;
        let call = Call::post("/customers").segment(&customer).json(&charge).context(number);
        unit.call_outside("PAYMENTS", call, "PAID")?;
        Ok(())
    }

    async fn paid(unit: &mut Unit<'_>, result: CallResult) -> Result<()> {
        Ok(())
    }
}

mod gateway {
    use downey::prelude::*;

    #[derive(Message)]
    struct Order {
        item: u32,
    }

    async fn shop() -> std::result::Result<(), ClientError> {
        let client = Client::new(["127.0.0.1:8081", "127.0.0.1:8082"])?;
        let balance: Vec<String> = client.send("BALANCE 7").await?;
        let placed: Order = client.with_key("order-4711").call("ORDER", &Order { item: 3 }).await?;
        println!("{balance:?} {}", placed.item);
        Ok(())
    }
}

mod operations {
    use downey::exits::{Asked, CommandAuthorisation};

    struct OnlyAnnChanges;

    impl CommandAuthorisation for OnlyAnnChanges {
        fn authorise(&self, asked: &Asked<'_>) -> Result<(), String> {
            match asked.is_allowed && (!asked.changes || asked.identity == "ann") {
                true => Ok(()),
                false => Err(format!("{} may not use {}", asked.identity, asked.profile)),
            }
        }
    }
}

mod subsystems {
    use downey::prelude::*;

    #[derive(Segment)]
    struct Account {
        #[segment(key)]
        id: u32,
        balance: i64,
    }

    #[derive(Message)]
    struct Payment {
        from: u32,
        amount: i64,
    }

    async fn pay(unit: &mut Unit<'_>, payment: Payment) -> Result<()> {
        let mut account =
            unit.hold::<Account>(payment.from).await?.ok_or_else(|| reject("unknown"))?;
        account.balance -= payment.amount;
        unit.replace(&account).await?;
        let sql = "INSERT INTO entries (account, amount) VALUES ($1, $2)";
        unit.sql("LEDGER", sql, &[&payment.from, &payment.amount]).await?;
        Ok(())
    }
}

mod terminals {
    use downey::exits::{DestinationCreation, Exits};
    use downey::{Application, Name};

    struct Printers;

    impl DestinationCreation for Printers {
        fn creates(&self, name: Name, _source: Name) -> bool {
            name.as_str().starts_with("PRT")
        }
    }

    fn main() {
        let application = Application::new().exits(Exits::default().destination_creation(Printers));
    }
}

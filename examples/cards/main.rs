//! Card payments: a Fast Path authorisation by day, and a batch job that settles them by night.
//!
//! ```text
//! cargo run --example cards -- serve /tmp/cards
//! cargo run --example cards -- send 'ISSUE {"number": 1, "limit": 500, "pending": 0, "owed": 0}'
//! cargo run --example cards -- send 'AUTH {"card": 1, "amount": 120}'
//! cargo run --example cards -- run /tmp/cards SETTLE
//! ```

use downey::prelude::*;

const CARDS_IN_A_COMMIT: u32 = 100;
const FEE: u64 = 1;

#[derive(Segment, Message)]
struct Card {
    #[segment(key)]
    number: u64,
    limit: u64,
    pending: u64,
    owed: u64,
}

#[derive(Message)]
struct Payment {
    card: u64,
    amount: u64,
}

/// How far a settlement has got.
#[derive(Message, Default)]
struct Progress {
    last_card: u64,
    cards: u32,
}

async fn issue(unit: &mut Unit<'_>, card: Card) -> Result<()> {
    unit.insert(&card).await
}

async fn authorise(unit: &mut Unit<'_>, Payment { card, amount }: Payment) -> Result<String> {
    let mut card = unit.hold::<Card>(card).await?.ok_or_else(|| reject("there is no such card"))?;
    if amount > card.limit.saturating_sub(card.pending).saturating_sub(card.owed) {
        return Err(reject("declined"));
    }
    card.pending += amount;
    unit.replace(&card).await?;
    Ok("approved".into())
}

/// Charges each card once, however often the job is cut short and run again.
async fn settle(unit: &mut Unit<'_>, (): ()) -> Result<String> {
    let resumed = unit.resume_progress::<Progress>().await?;
    let first = resumed.as_ref().map_or(0, |progress| progress.last_card.saturating_add(1));
    let (mut progress, mut cards) = (resumed.unwrap_or_default(), unit.scan::<Card>().from(first));
    while let Some(mut card) = cards.hold_next(unit).await? {
        let owed = card.owed.checked_add(card.pending + FEE);
        card.owed =
            owed.ok_or_else(|| reject(format_args!("card {} owes too much", card.number)))?;
        card.pending = 0;
        unit.replace(&card).await?;
        (progress.last_card, progress.cards) = (card.number, progress.cards + 1);
        if progress.cards % CARDS_IN_A_COMMIT == 0 {
            unit.save_progress(&progress).await?;
        }
    }
    Ok(format!("{} cards settled", progress.cards))
}

fn application() -> Application {
    Application::new()
        .segment::<Card>()
        .transaction("ISSUE", issue)
        .transaction(Transaction::new("AUTH").fast_path(), authorise)
        .batch("SETTLE", settle)
}

fn main() -> ExitCode {
    downey::main(application())
}

#[cfg(test)]
mod tests {
    use downey::testing::{Failure, TestSystem};

    use super::*;

    fn card(number: u64, owed: u64) -> Card {
        Card { number, limit: 500, pending: 0, owed }
    }

    #[test]
    fn payments_are_authorised_without_a_message_region() {
        let system = TestSystem::start(application());
        system.insert(&card(1, 0));
        system.command("/STOP REGION 1-900").unwrap();

        let pay = || system.post("AUTH", r#"{"card": 1, "amount": 300}"#);
        assert_eq!(pay().unwrap(), r#""approved""#);
        assert_eq!(pay(), Err(Failure::Rejected("declined".into())));
    }

    #[test]
    fn a_settlement_resumes_from_its_checkpoint() {
        let mut system = TestSystem::start(application());
        (1..=150).for_each(|number| {
            system.insert(&card(number, if number == 120 { u64::MAX } else { 0 }))
        });
        assert!(
            system.run("SETTLE", "").unwrap_err().to_string().contains("card 120 owes too much")
        );
        assert_eq!([100, 101].map(|number| system.get::<Card>(number).unwrap().owed), [FEE, 0]);

        system.restart();
        let forgive = async |ims: &mut downey::Ims| {
            let mut unit = Unit::new(ims);
            let lost = unit.attempt(async |unit| {
                unit.insert(&card(999, 0)).await?;
                unit.insert(&card(1, 0)).await
            });
            assert!(lost.await.is_err());
            let mut card = unit.hold::<Card>(120).await?.unwrap();
            card.owed = 0;
            Ok(unit.replace(&card).await?)
        };
        system.batch("SETTLE", forgive).unwrap();
        assert_eq!(system.run("SETTLE", "").unwrap(), "150 cards settled");
        assert!(system.scan::<Card>().iter().all(|card| card.owed == FEE));
    }
}

//! A conversation: a quote is put together over several messages, and nothing is locked between.
//!
//! `QUOTE Ada` starts it. Each further input is a price, until `DONE` asks for the total and `YES`
//! accepts it.

use downey::prelude::*;

/// What the conversation remembers.
#[derive(Message)]
struct Draft {
    customer: String,
    total: u32,
}

#[derive(Segment)]
struct Accepted {
    #[segment(key, bytes = 20)]
    customer: String,
    total: u32,
}

async fn quote(unit: &mut Unit<'_>, text: String) -> Result<String> {
    let Some(mut draft) = unit.conversation::<Draft>()? else {
        if !(1..=20).contains(&text.len()) {
            return Err(reject("name the customer, in up to 20 letters"));
        }
        unit.converse(&Draft { customer: text, total: 0 })?;
        return Ok("Enter prices, then DONE".into());
    };
    if text == "DONE" {
        unit.hand_over("REVIEW", &draft, &())?;
        return Ok(String::new());
    }
    // A rejection leaves the conversation as it was.
    let total = text.parse().ok().and_then(|price| draft.total.checked_add(price));
    draft.total = total.ok_or_else(|| reject("enter a price, or DONE"))?;
    unit.converse(&draft)?;
    Ok(format!("{} so far", draft.total))
}

async fn review(unit: &mut Unit<'_>, (): ()) -> Result<String> {
    let draft: Draft = unit.conversation()?.ok_or_else(|| reject("start with QUOTE"))?;
    unit.converse_in("DECIDE", &draft)?;
    Ok(format!("{} for {}. Accept?", draft.total, draft.customer))
}

async fn decide(unit: &mut Unit<'_>, answer: String) -> Result<String> {
    let Draft { customer, total } =
        unit.conversation()?.ok_or_else(|| reject("start with QUOTE"))?;
    if answer != "YES" {
        return Ok("Dropped".into());
    }
    if let Some(earlier) = unit.hold::<Accepted>(&customer).await? {
        unit.delete(earlier).await?;
    }
    unit.insert(&Accepted { customer, total }).await?;
    Ok("Accepted".into())
}

fn application() -> Application {
    let step = |code| Transaction::new(code).conversational(200);
    Application::new()
        .segment::<Accepted>()
        .transaction(step("QUOTE"), quote)
        .transaction(step("REVIEW"), review)
        .transaction(step("DECIDE"), decide)
}

fn main() -> ExitCode {
    downey::main(application())
}

#[cfg(test)]
mod tests {
    use downey::testing::{Failure, TestSystem};

    use super::*;

    #[test]
    fn a_quote_outlives_a_mistake_and_a_restart() {
        let mut system = TestSystem::start(application());
        assert_eq!(system.text("QUOTE Ada").unwrap(), "Enter prices, then DONE");
        assert_eq!(system.text("30").unwrap(), "30 so far");
        assert_eq!(system.text("tea"), Err(Failure::Rejected("enter a price, or DONE".into())));
        system.restart();
        assert_eq!(system.text("12").unwrap(), "42 so far");
        assert_eq!(system.text("DONE").unwrap(), "42 for Ada. Accept?");
        assert_eq!(system.text("YES").unwrap(), "Accepted");
        assert_eq!(system.get::<Accepted>("Ada").unwrap().total, 42);
        assert_eq!(system.text("QUOTE Bob").unwrap(), "Enter prices, then DONE");
    }
}

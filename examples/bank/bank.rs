//! The debit/credit bank: four programs and a loader. Its databases, PSBs and transaction codes
//! are defined by the source in `defs/`.

use downey::prelude::*;
use downey::{Abend, Ims};

/// The definition source, as file names and their text.
pub const DEFS: &[(&str, &str)] = &[
    ("STAGE1.asm", include_str!("defs/STAGE1.asm")),
    ("ACCTDB.dbd", include_str!("defs/ACCTDB.dbd")),
    ("TELLERDB.dbd", include_str!("defs/TELLERDB.dbd")),
    ("BRANCHDB.dbd", include_str!("defs/BRANCHDB.dbd")),
    ("HISTDB.dbd", include_str!("defs/HISTDB.dbd")),
    ("DEBCRED.psb", include_str!("defs/DEBCRED.psb")),
    ("TRANSFER.psb", include_str!("defs/TRANSFER.psb")),
    ("BALANCE.psb", include_str!("defs/BALANCE.psb")),
    ("AUDIT.psb", include_str!("defs/AUDIT.psb")),
    ("BANK.psb", include_str!("defs/BANK.psb")),
];

const TELLERS_PER_BRANCH: u32 = 10;
const ACCOUNTS_PER_BRANCH: u32 = 100_000;
/// The last account's number must fit a fullword, which has a sign.
const MAX_SCALE: u32 = i32::MAX as u32 / ACCOUNTS_PER_BRANCH;
const INSERTS_PER_CHECKPOINT: u32 = 4_000;
/// Eight packed bytes hold fifteen digits.
const MAX_MONEY: u64 = 999_999_999_999_999;

#[derive(Segment)]
#[segment(database = "ACCTDB", bytes = 100)]
struct Account {
    #[segment(key)]
    id: u32,
    #[segment(packed, bytes = 8)]
    balance: i64,
}

#[derive(Segment)]
#[segment(database = "TELLERDB", bytes = 100)]
struct Teller {
    #[segment(key)]
    id: u32,
    #[segment(packed, bytes = 8)]
    balance: i64,
}

#[derive(Segment)]
#[segment(database = "BRANCHDB", bytes = 100)]
struct Branch {
    #[segment(key)]
    id: u32,
    #[segment(packed, bytes = 8)]
    balance: i64,
}

#[derive(Segment)]
#[segment(database = "HISTDB", bytes = 50)]
struct History {
    /// Microseconds since 1970.
    #[segment(key, duplicates)]
    arrived: u64,
    account: u32,
    teller: u32,
    branch: u32,
    #[segment(packed, bytes = 8)]
    amount: i64,
}

/// The programs, under the names of their PSBs.
pub fn application() -> Application {
    Application::new()
        .program("DEBCRED", debit_credit)
        .program("TRANSFER", transfer)
        .program("BALANCE", balance)
        .program("AUDIT", audit)
}

/// `DEBCRED account teller branch amount`
async fn debit_credit(unit: &mut Unit<'_>, text: String) -> Result<String> {
    let Some(([account, teller, branch], amount)) = ids_and_amount(&text) else {
        return refuse("expected DEBCRED account teller branch amount, as whole numbers");
    };
    let Some(mut account) = unit.hold::<Account>(account).await? else {
        return refuse(format_args!("there is no account {account}"));
    };
    let Some(mut teller) = unit.hold::<Teller>(teller).await? else {
        return refuse(format_args!("there is no teller {teller}"));
    };
    let Some(mut branch) = unit.hold::<Branch>(branch).await? else {
        return refuse(format_args!("there is no branch {branch}"));
    };
    let balances = [&mut account.balance, &mut teller.balance, &mut branch.balance];
    if !balances.into_iter().all(|balance| add(balance, amount)) {
        return refuse("a balance would have more than 15 digits");
    }
    unit.replace(&account).await?;
    unit.replace(&teller).await?;
    unit.replace(&branch).await?;
    let arrived = unit.input().map_or(0, |input| input.arrived().0);
    let history =
        History { arrived, account: account.id, teller: teller.id, branch: branch.id, amount };
    unit.insert(&history).await?;
    Ok(format!("OK {}", account.balance))
}

/// `TRANSFER from to amount`. Two of these can deadlock; the system then runs one again.
async fn transfer(unit: &mut Unit<'_>, text: String) -> Result<String> {
    let Some(([from, to], amount)) = ids_and_amount(&text) else {
        return refuse("expected TRANSFER from to amount, as whole numbers");
    };
    let Some(mut from) = unit.hold::<Account>(from).await? else {
        return refuse(format_args!("there is no account {from}"));
    };
    let Some(mut to) = unit.hold::<Account>(to).await? else {
        return refuse(format_args!("there is no account {to}"));
    };
    if from.id != to.id {
        if !(add(&mut from.balance, -amount) && add(&mut to.balance, amount)) {
            return refuse("a balance would have more than 15 digits");
        }
        unit.replace(&from).await?;
        unit.replace(&to).await?;
    }
    Ok("OK".into())
}

/// `BALANCE account`
async fn balance(unit: &mut Unit<'_>, text: String) -> Result<String> {
    let Ok(id) = text.trim().parse() else {
        return refuse("expected BALANCE account, as a whole number");
    };
    match unit.get::<Account>(id).await? {
        Some(account) => Ok(format!("OK {}", account.balance)),
        None => refuse(format_args!("there is no account {id}")),
    }
}

/// `AUDIT`: the four sums are equal if the books balance.
async fn audit(unit: &mut Unit<'_>, (): ()) -> Result<String> {
    let (accounts, _) = total(unit, |account: Account| account.balance).await?;
    let (tellers, _) = total(unit, |teller: Teller| teller.balance).await?;
    let (branches, _) = total(unit, |branch: Branch| branch.balance).await?;
    let (history, count) = total(unit, |history: History| history.amount).await?;
    Ok(format!("OK {accounts} {tellers} {branches} {history} {count}"))
}

/// The sum of the money in one database, and the count of its segments.
async fn total<S: Root>(unit: &mut Unit<'_>, money: impl Fn(S) -> i64) -> Result<(i128, u64)> {
    let (mut sum, mut count) = (0, 0);
    let mut segments = unit.scan::<S>();
    while let Some(segment) = segments.next(unit).await? {
        sum += i128::from(money(segment));
        count += 1;
    }
    Ok((sum, count))
}

/// Fills the empty databases with `scale` branches, and their tellers and accounts. It runs as a
/// batch job on the PSB `BANK`.
pub async fn load(ims: &mut Ims, scale: u32) -> Result<(), Abend> {
    if !(1..=MAX_SCALE).contains(&scale) {
        return Err(Abend::new(format_args!("the scale is {scale}: give 1 to {MAX_SCALE}")));
    }
    let unit = &mut Unit::new(ims);
    fill(unit, scale, |id| Branch { id, balance: 0 }).await?;
    fill(unit, scale * TELLERS_PER_BRANCH, |id| Teller { id, balance: 0 }).await?;
    fill(unit, scale * ACCOUNTS_PER_BRANCH, |id| Account { id, balance: 0 }).await?;
    Ok(())
}

async fn fill<S: Root>(unit: &mut Unit<'_>, count: u32, segment: impl Fn(u32) -> S) -> Result<()> {
    for id in 1..=count {
        unit.insert(&segment(id)).await?;
        if id % INSERTS_PER_CHECKPOINT == 0 || id == count {
            unit.checkpoint().await?;
        }
    }
    Ok(())
}

/// The reply to bad input. Each program gives it before it has changed anything.
fn refuse(reason: impl std::fmt::Display) -> Result<String> {
    Ok(format!("ERROR {reason}"))
}

fn ids_and_amount<const N: usize>(text: &str) -> Option<([u32; N], i64)> {
    let (mut words, mut ids) = (text.split_ascii_whitespace(), [0; N]);
    for id in &mut ids {
        *id = words.next()?.parse().ok()?;
    }
    let amount: i64 = words.next()?.parse().ok()?;
    (words.next().is_none() && amount.unsigned_abs() <= MAX_MONEY).then_some((ids, amount))
}

/// Adds to a balance, and says whether its field still holds it.
fn add(balance: &mut i64, amount: i64) -> bool {
    *balance += amount;
    balance.unsigned_abs() <= MAX_MONEY
}

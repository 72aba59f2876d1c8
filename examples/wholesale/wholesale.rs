//! A wholesaler, who takes orders and payments in the manner of TPC-C's New-Order and Payment. It
//! is not TPC-C. Its databases, PSBs and transaction codes are defined by the source in `defs/`.
//!
//! Both transactions lock a customer, stock in the order of its items, a district and a warehouse,
//! in that order. So they cannot deadlock, and what is most shared is held for the least time.
//! Money is in cents, and rates are in hundredths of a percent.

use std::ops::RangeInclusive;

use downey::prelude::*;
use downey::{Abend, Error, Ims};

/// The definition source, as file names and their text.
pub const DEFS: &[(&str, &str)] = &[
    ("STAGE1.asm", include_str!("defs/STAGE1.asm")),
    ("WHOLESAL.dbd", include_str!("defs/WHOLESAL.dbd")),
    ("WHOLESAL.psb", include_str!("defs/WHOLESAL.psb")),
];

const WAREHOUSES: RangeInclusive<u32> = 1..=9_999;
const DISTRICTS: RangeInclusive<u32> = 1..=10;
const CUSTOMERS: RangeInclusive<u32> = 1..=300;
const ITEMS: RangeInclusive<u32> = 1..=10_000;
const QUANTITIES: RangeInclusive<u32> = 1..=10;
const MAX_LINES: usize = 15;
/// Stock that would fall below this is replenished.
const LEAST_STOCK: u32 = 10;
const REPLENISHMENT: u32 = 91;
const WHOLE: u64 = 10_000;
const NOTES_BYTES: usize = 500;
const INSERTS_PER_CHECKPOINT: u32 = 4_000;

#[derive(Segment)]
#[segment(name = "WAREHSE", database = "WAREHSDB", bytes = 96)]
struct Warehouse {
    #[segment(key)]
    id: u32,
    tax: u32,
    paid: u64,
}

#[derive(Segment)]
#[segment(database = "DISTRDB", bytes = 96)]
struct District {
    #[segment(key)]
    id: u32,
    tax: u32,
    paid: u64,
    orders: u32,
}

#[derive(Segment)]
#[segment(database = "CUSTDB", bytes = 656)]
struct Customer {
    #[segment(key)]
    id: u32,
    discount: u32,
    paid: u64,
    payments: u32,
    has_bad_credit: bool,
    /// The latest payments of a customer with bad credit.
    #[segment(bytes = 500)]
    notes: String,
}

#[derive(Segment)]
#[segment(database = "ITEMDB", bytes = 82)]
struct Item {
    #[segment(key)]
    id: u32,
    price: u32,
}

#[derive(Segment)]
#[segment(database = "STOCKDB", bytes = 306)]
struct Stock {
    #[segment(key)]
    id: u32,
    quantity: u32,
    sold: u64,
    lines: u32,
    shelf: [u8; 24],
}

#[derive(Segment)]
#[segment(database = "ORDERDB", bytes = 24)]
struct Order {
    #[segment(key)]
    id: u64,
    /// Microseconds since 1970.
    entered: u64,
    customer: u32,
    lines: u8,
}

#[derive(Segment)]
#[segment(parent = Order, bytes = 54)]
struct Line {
    #[segment(key)]
    number: u8,
    item: u32,
    quantity: u32,
    amount: u64,
    shelf: [u8; 24],
}

#[derive(Segment)]
#[segment(database = "PENDDB")]
struct Pending {
    #[segment(key)]
    id: u64,
}

#[derive(Segment)]
#[segment(database = "PAYMNTDB", bytes = 46)]
struct Payment {
    #[segment(key, duplicates)]
    arrived: u64,
    customer: u32,
    amount: u32,
}

/// The keys of a customer, and of the district and the warehouse that serve them.
struct Keys {
    warehouse: u32,
    district: u32,
    customer: u32,
}

impl Keys {
    fn new(warehouse: u32, district: u32, customer: u32) -> Option<Self> {
        let fits = WAREHOUSES.contains(&warehouse)
            && DISTRICTS.contains(&district)
            && CUSTOMERS.contains(&customer);
        let district = fits.then(|| warehouse * 100 + district)?;
        Some(Self { warehouse, district, customer: district * 1_000 + customer })
    }
}

fn stock_key(warehouse: u32, item: u32) -> u32 {
    warehouse * 100_000 + item
}

/// The programs, under the names of their PSBs.
pub fn application() -> Application {
    Application::new()
        .program("NEWORDER", new_order)
        .program("PAYMENT", payment)
        .program("TALLY", tally)
}

/// `NEWORDER warehouse district customer item quantity...` gives the order's number and its total.
async fn new_order(unit: &mut Unit<'_>, text: String) -> Result<String> {
    let usage = || refuse("expected NEWORDER warehouse district customer item quantity...");
    let (keys, rest) = keys_and_numbers(&text, usage)?;
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(usage()) };
    if pairs.len() > MAX_LINES || !pairs.iter().all(|[_, count]| QUANTITIES.contains(count)) {
        return Err(refuse("an order has up to 15 lines, each for a quantity of 1 to 10"));
    }
    let mut wanted = pairs.to_vec();
    wanted.sort_unstable();

    let customer = unit.get::<Customer>(keys.customer).await?.ok_or_else(no_customer)?;
    let mut lines = Vec::with_capacity(wanted.len());
    for (number, [item, quantity]) in (1..).zip(wanted) {
        let Some(Item { price, .. }) = unit.get::<Item>(item).await? else {
            // This backs out what the earlier lines took from stock.
            return Err(refuse(format_args!("there is no item {item}")));
        };
        let mut stock =
            unit.hold::<Stock>(stock_key(keys.warehouse, item)).await?.ok_or_else(gone)?;
        if stock.quantity < quantity + LEAST_STOCK {
            stock.quantity += REPLENISHMENT;
        }
        stock.quantity -= quantity;
        stock.sold += u64::from(quantity);
        stock.lines += 1;
        unit.replace(&stock).await?;
        let amount = u64::from(price) * u64::from(quantity);
        lines.push(Line { number, item, quantity, amount, shelf: stock.shelf });
    }

    let mut district = unit.hold::<District>(keys.district).await?.ok_or_else(gone)?;
    district.orders += 1;
    unit.replace(&district).await?;
    let (id, entered) = (u64::from(district.id) << 32 | u64::from(district.orders), arrival(unit));
    unit.insert(&Order { id, entered, customer: customer.id, lines: lines.len() as u8 }).await?;
    for line in &lines {
        unit.insert_under(id, line).await?;
    }
    unit.insert(&Pending { id }).await?;

    let warehouse = unit.get::<Warehouse>(keys.warehouse).await?.ok_or_else(gone)?;
    let price: u64 = lines.iter().map(|line| line.amount).sum();
    let net = price * (WHOLE - u64::from(customer.discount)) / WHOLE;
    let total = net * (WHOLE + u64::from(warehouse.tax + district.tax)) / WHOLE;
    Ok(format!("ORDER {} TOTAL {total}", district.orders))
}

/// `PAYMENT warehouse district customer amount` gives all that the customer has paid.
async fn payment(unit: &mut Unit<'_>, text: String) -> Result<String> {
    let usage = || refuse("expected PAYMENT warehouse district customer amount");
    let (keys, rest) = keys_and_numbers(&text, usage)?;
    let [amount] = rest[..] else { return Err(usage()) };

    let mut customer = unit.hold::<Customer>(keys.customer).await?.ok_or_else(no_customer)?;
    customer.paid += u64::from(amount);
    customer.payments += 1;
    if customer.has_bad_credit {
        let mut notes = format!("{amount};{}", customer.notes);
        notes.truncate(notes.floor_char_boundary(NOTES_BYTES));
        customer.notes = notes;
    }
    unit.replace(&customer).await?;
    unit.insert(&Payment { arrived: arrival(unit), customer: customer.id, amount }).await?;

    let mut district = unit.hold::<District>(keys.district).await?.ok_or_else(gone)?;
    district.paid += u64::from(amount);
    unit.replace(&district).await?;
    let mut warehouse = unit.hold::<Warehouse>(keys.warehouse).await?.ok_or_else(gone)?;
    warehouse.paid += u64::from(amount);
    unit.replace(&warehouse).await?;
    Ok(format!("PAID {}", customer.paid))
}

/// `TALLY` sums five things up, each wherever it is recorded. The figures in each list are equal.
async fn tally(unit: &mut Unit<'_>, (): ()) -> Result<String> {
    let customers = sums(unit, |it: Customer| [it.paid, it.payments.into()]).await?;
    let stock = sums(unit, |it: Stock| [it.lines.into(), it.sold]).await?;
    let payments = sums(unit, |it: Payment| [it.amount.into(), 1]).await?;
    let districts = sums(unit, |it: District| [it.paid, it.orders.into()]).await?;
    let [pending] = sums(unit, |_: Pending| [1]).await?;
    let [warehouses] = sums(unit, |it: Warehouse| [it.paid]).await?;
    let [mut orders, mut promised, mut lines, mut units] = [0; 4];
    let mut scan = unit.scan::<Order>();
    while let Some(order) = scan.next(unit).await? {
        orders += 1;
        promised += u64::from(order.lines);
        let mut children = unit.children::<Line>(order.id);
        while let Some(line) = children.next(unit).await? {
            lines += 1;
            units += u64::from(line.quantity);
        }
    }
    Ok(format!(
        "PAID {warehouses},{},{},{} PAYMENTS {},{} ORDERS {},{orders},{pending} \
         LINES {promised},{lines},{} UNITS {units},{}",
        districts[0],
        customers[0],
        payments[0],
        customers[1],
        payments[1],
        districts[1],
        stock[0],
        stock[1],
    ))
}

async fn sums<S: Root, const N: usize>(
    unit: &mut Unit<'_>,
    figures: impl Fn(S) -> [u64; N],
) -> Result<[u64; N]> {
    let (mut sums, mut segments) = ([0; N], unit.scan::<S>());
    while let Some(segment) = segments.next(unit).await? {
        sums.iter_mut().zip(figures(segment)).for_each(|(sum, figure)| *sum += figure);
    }
    Ok(sums)
}

/// Fills the empty databases with the catalogue, and `scale` warehouses with their districts,
/// customers and stock. It runs as a batch job on the PSB `WHOLESAL`.
pub async fn load(ims: &mut Ims, scale: u32) -> Result<(), Abend> {
    if !WAREHOUSES.contains(&scale) {
        return Err(Abend::new(format_args!("the scale is {scale}: give 1 to 9999")));
    }
    let unit = &mut Unit::new(ims);
    fill(unit, ITEMS.map(|id| Item { id, price: 100 + id * 37 % 9_901 })).await?;
    for warehouse in 1..=scale {
        unit.insert(&Warehouse { id: warehouse, tax: warehouse * 137 % 2_000, paid: 0 }).await?;
        for id in DISTRICTS.map(|district| warehouse * 100 + district) {
            unit.insert(&District { id, tax: id * 137 % 2_000, paid: 0, orders: 0 }).await?;
            let customer = |number| Customer {
                id: id * 1_000 + number,
                discount: number * 137 % 5_000,
                paid: 0,
                payments: 0,
                has_bad_credit: number % 10 == 0,
                notes: String::new(),
            };
            fill(unit, CUSTOMERS.map(customer)).await?;
        }
        let stock = |item| Stock {
            id: stock_key(warehouse, item),
            quantity: LEAST_STOCK + item % REPLENISHMENT,
            sold: 0,
            lines: 0,
            shelf: [b'A' + (item % 26) as u8; 24],
        };
        fill(unit, ITEMS.map(stock)).await?;
    }
    Ok(())
}

async fn fill<S: Root>(unit: &mut Unit<'_>, segments: impl Iterator<Item = S>) -> Result<()> {
    for (count, segment) in (1..).zip(segments) {
        unit.insert(&segment).await?;
        if count % INSERTS_PER_CHECKPOINT == 0 {
            unit.checkpoint().await?;
        }
    }
    unit.checkpoint().await
}

/// Reads whole numbers, of which the first three name a customer.
fn keys_and_numbers(text: &str, usage: impl Fn() -> Error) -> Result<(Keys, Vec<u32>)> {
    let numbers: Option<Vec<_>> = text.split_ascii_whitespace().map(|it| it.parse().ok()).collect();
    let Some(&[warehouse, district, customer, ref rest @ ..]) = numbers.as_deref() else {
        return Err(usage());
    };
    Ok((Keys::new(warehouse, district, customer).ok_or_else(no_customer)?, rest.into()))
}

fn arrival(unit: &Unit<'_>) -> u64 {
    unit.input().map_or(0, |input| input.arrived().0)
}

fn refuse(reason: impl std::fmt::Display) -> Error {
    reject(format!("ERROR {reason}"))
}

fn no_customer() -> Error {
    refuse("there is no such customer")
}

fn gone() -> Error {
    Error::abend("a customer's warehouse, district or stock is missing")
}

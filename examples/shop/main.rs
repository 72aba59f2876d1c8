//! The tutorial's finished application: stock, orders with lines, and work that follows in the background.

use std::time::Duration;

use downey::prelude::*;

#[derive(Segment, Message)]
struct Item {
    #[segment(key, bytes = 12)]
    sku: String,
    stock: u32,
}

#[derive(Message)]
struct Take {
    sku: String,
    count: u32,
}

async fn add(unit: &mut Unit<'_>, item: Item) -> Result<()> {
    if unit.hold::<Item>(&item.sku).await?.is_some() {
        return Err(reject("that item exists"));
    }
    unit.insert(&item).await
}

async fn take(unit: &mut Unit<'_>, take: Take) -> Result<Item> {
    let mut item = unit.hold::<Item>(&take.sku).await?.ok_or_else(|| reject("no such item"))?;
    item.stock = item.stock.checked_sub(take.count).ok_or_else(|| reject("too few in stock"))?;
    unit.replace(&item).await?;
    Ok(item.into_inner())
}

#[derive(Segment, Message)]
struct Order {
    #[segment(key)]
    number: u64,
    shipped: bool,
}

#[derive(Segment, Message)]
#[segment(parent = Order)]
struct Line {
    #[segment(key, bytes = 12)]
    sku: String,
    count: u32,
}

#[derive(Message)]
struct NewOrder {
    number: u64,
    lines: Vec<Line>,
}

#[derive(Message)]
struct Ship {
    number: u64,
}

async fn order(unit: &mut Unit<'_>, NewOrder { number, lines }: NewOrder) -> Result<Order> {
    if unit.hold::<Order>(number).await?.is_some() {
        return Err(reject(format!("order {number} exists")));
    }
    let order = Order { number, shipped: false };
    unit.insert(&order).await?;
    for line in &lines {
        if unit.get::<Item>(&line.sku).await?.is_none() {
            return Err(reject(format!("there is no item {}", line.sku)));
        }
        if unit.get::<Line>((number, &line.sku)).await?.is_some() {
            return Err(reject(format!("{} is listed twice", line.sku)));
        }
        unit.insert_under(number, line).await?;
    }
    unit.send("SHIP", &Ship { number })?;
    Ok(order)
}

struct Shipper {
    patience: Duration,
}

impl Program for Shipper {
    type Input = Ship;
    type Output = ();

    async fn handle(&mut self, unit: &mut Unit<'_>, Ship { number }: Ship) -> Result<()> {
        let mut order = unit.hold::<Order>(number).await?.ok_or_else(|| reject("no such order"))?;
        if order.shipped {
            return Ok(());
        }
        let mut lines = unit.children::<Line>(number);
        while let Some(line) = lines.next(unit).await? {
            let mut item = unit.hold::<Item>(&line.sku).await?.expect("items are never deleted");
            if item.stock < line.count {
                return Err(retry_later(self.patience));
            }
            item.stock -= line.count;
            unit.replace(&item).await?;
        }
        order.shipped = true;
        unit.replace(&order).await
    }
}

async fn restock(unit: &mut Unit<'_>, delivery: Item) -> Result<()> {
    let Some(mut item) = unit.hold::<Item>(&delivery.sku).await? else {
        return unit.insert(&delivery).await;
    };
    item.stock = item.stock.checked_add(delivery.stock).ok_or_else(|| reject("too many"))?;
    unit.replace(&item).await
}

async fn items(unit: &mut Unit<'_>, first: String) -> Result<Vec<Item>> {
    unit.scan::<Item>().from(first.trim()).take(unit, 100).await
}

fn application() -> Application {
    let shipper = || Shipper { patience: Duration::from_secs(1) };
    Application::new()
        .segment::<Item>()
        .segment::<Line>()
        .transaction("ADD", add)
        .transaction("TAKE", take)
        .transaction(Transaction::new("ORDER").priority(8), order)
        .transaction(Transaction::new("SHIP").max_regions(2), shipper)
        .transaction("RESTOCK", restock)
        .transaction(Transaction::new("ITEMS").inquiry(), items)
}

fn main() -> ExitCode {
    downey::main(application())
}

#[cfg(test)]
mod tests {
    use downey::testing::{Failure, TestSystem};

    use super::*;

    #[test]
    fn an_order_ships_once_its_items_are_in_stock() {
        let system = TestSystem::start(application());
        system.insert(&Item { sku: "TEA".into(), stock: 1 });

        system.post("ORDER", r#"{"number": 7, "lines": [{"sku": "TEA", "count": 3}]}"#).unwrap();
        assert!(!system.get::<Order>(7).unwrap().shipped);

        system.post("RESTOCK", r#"{"sku": "TEA", "stock": 10}"#).unwrap();
        system.wait_until(|| system.get::<Order>(7).unwrap().shipped);
        assert_eq!(system.text("ITEMS").unwrap(), r#"[{"sku":"TEA","stock":8}]"#);
    }

    #[test]
    fn a_rejected_order_leaves_nothing_behind() {
        let system = TestSystem::start(application());
        let reply = system.post("ORDER", r#"{"number": 7, "lines": [{"sku": "X", "count": 1}]}"#);
        assert_eq!(reply, Err(Failure::Rejected("there is no item X".into())));
        assert!(system.get::<Order>(7).is_none());
    }

    #[test]
    fn the_tutorial_shows_this_code_and_no_other() {
        let lines = |text: &str| text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
        let own = include_str!("main.rs");
        let code = lines(include_str!("../../src/cli/commands/new/main.rs.in")) + &lines(own);
        let tutorial = include_str!("../../docs/tutorial.md");
        for block in tutorial.split("```rust").skip(1) {
            let (block, _) = block.split_once("```").unwrap();
            assert!(code.contains(&lines(block.trim())), "no example has this code:{block}");
        }
        for item in own.split("\n\n").skip(1).take_while(|item| !item.starts_with("#[cfg(test)]")) {
            assert!(tutorial.contains(item), "a reader of the tutorial would lack:\n{item}");
        }
    }
}

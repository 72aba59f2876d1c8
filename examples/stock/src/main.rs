use downey::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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

fn application() -> Application {
    Application::new().segment::<Item>().transaction("ADD", add).transaction("TAKE", take)
}

fn main() -> ExitCode {
    downey::main(application())
}

#[cfg(test)]
mod tests {
    use downey::testing::{Failure, TestSystem};

    use super::*;

    #[test]
    fn stock_never_goes_below_zero() {
        let mut system = TestSystem::start(application());
        system.insert(&Item { sku: "TEA".into(), stock: 5 });

        let take = Take { sku: "TEA".into(), count: 3 };
        assert_eq!(system.call::<Item>("TAKE", &take).unwrap().stock, 2);
        let refusal = system.call::<Item>("TAKE", &take).err();
        assert_eq!(refusal, Some(Failure::Rejected("too few in stock".into())));

        system.restart();
        assert_eq!(system.get::<Item>("TEA").unwrap().stock, 2);
    }
}

//! What is kept under an idempotency key: which input it was, and its answer once there is one.
//!
//! A receipt is written in the same commit as the work that it stands for, under a lock on its
//! key. So however often the input arrives, one unit finds no receipt and the rest find that one.

use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Space, Timestamp, Unit, UnitError};

use crate::message::Answer;

#[derive(Debug, bincode::Encode, bincode::Decode)]
pub(crate) struct Receipt {
    pub fingerprint: u64,
    /// None while the input is queued.
    pub answer: Option<Answer>,
    pub expires: Option<Timestamp>,
}

impl Record for Receipt {
    const KIND: &'static str = "idempotency key";
    const VERSION: u8 = 1;
}

fn stored_key(key: &[u8]) -> Key {
    Space::RECEIPTS.key(&[key])
}

impl Receipt {
    pub fn pending(fingerprint: u64) -> Self {
        Self { fingerprint, answer: None, expires: None }
    }

    /// Locks the key and reads its receipt.
    pub async fn hold(unit: &mut Unit, key: &[u8]) -> Result<Option<Self>, UnitError> {
        let key = stored_key(key);
        unit.lock(&key, Mode::Exclusive).await?;
        unit.get(&key).await?.map(|value| Self::from_value(&value)).transpose()
    }

    pub fn write(&self, unit: &mut Unit, key: &[u8]) -> Result<(), UnitError> {
        unit.put(&stored_key(key), self.to_value())
    }

    /// Removes the key's receipt if its time is up.
    pub async fn expire(unit: &mut Unit, key: &[u8], now: Timestamp) -> Result<(), UnitError> {
        match Self::hold(unit, key).await?.and_then(|receipt| receipt.expires) {
            Some(expires) if expires <= now => unit.delete(&stored_key(key)),
            _ => Ok(()),
        }
    }
}

//! One connection.

use std::cell::RefCell;
use std::collections::BTreeMap;

use async_trait::async_trait;
use downey_runtime::plex::{Batch, Incarnation, Posted, Session, Trouble, View};
use downey_runtime::{Key, Order, Position, Space, Value};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Error, Row, Statement};

use crate::engine::{self, Engine};
use crate::{causes, damaged, statements as sql};

type Values<'a> = [&'a (dyn ToSql + Sync)];

pub struct Connection {
    client: Client,
    engine: Engine,
    prepared: RefCell<BTreeMap<&'static str, Statement>>,
}

fn away(error: Error) -> Trouble {
    Trouble::Away(format!("the engine failed: {}", causes(&error)))
}

/// Runs `attempt` again for as long as the engine backs it out to end a conflict.
async fn settled<T>(attempt: impl AsyncFn() -> Result<T, Error>) -> Result<T, Trouble> {
    let conflicts = [SqlState::T_R_SERIALIZATION_FAILURE, SqlState::T_R_DEADLOCK_DETECTED];
    loop {
        match attempt().await {
            Err(error) if error.code().is_some_and(|code| conflicts.contains(code)) => {}
            outcome => return outcome.map_err(away),
        }
    }
}

/// Our numbers never reach the sign bit.
fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn number(row: &Row, column: usize) -> u64 {
    row.get::<_, i64>(column).cast_unsigned()
}

fn bytes(row: &Row, column: usize) -> &[u8] {
    row.get(column)
}

fn entries(rows: &[Row]) -> Vec<(Key, Value)> {
    rows.iter().map(|row| (bytes(row, 0).into(), bytes(row, 1).into())).collect()
}

fn news(rows: &[Row]) -> Vec<(Position, Value)> {
    rows.iter().map(|row| (number(row, 0), bytes(row, 1).into())).collect()
}

fn slices(keys: &[Key]) -> Vec<&[u8]> {
    keys.iter().map(|key| &key[..]).collect()
}

impl Connection {
    pub fn new(client: Client, engine: Engine) -> Self {
        Self { client, engine, prepared: RefCell::default() }
    }

    async fn prepared(&self, text: &'static str) -> Result<Statement, Error> {
        if let Some(statement) = self.prepared.borrow().get(text) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(text).await?;
        self.prepared.borrow_mut().insert(text, statement.clone());
        Ok(statement)
    }

    async fn query(&self, text: &'static str, values: &Values<'_>) -> Result<Vec<Row>, Trouble> {
        settled(async || self.client.query(&self.prepared(text).await?, values).await).await
    }

    /// An engine that cannot do this is left to notice by itself.
    async fn end_stalled(&self) {
        if self.engine.lists_sessions() {
            let _ = self.query(engine::END_STALLED, &[]).await;
        }
    }

    /// The number under which the engine lists this connection, or else 0.
    async fn session(&self) -> Result<i64, Trouble> {
        if !self.engine.lists_sessions() {
            return Ok(0);
        }
        Ok(self.query(engine::SESSION, &[]).await?.first().map_or(0, |row| row.get(0)))
    }

    /// Sends the statements together, in order. Each commits, and sees the commits before it.
    async fn pipeline(
        &self,
        statements: &[(&'static str, &Values<'_>)],
    ) -> Result<Vec<Result<Vec<Row>, Error>>, Error> {
        let mut prepared = Vec::new();
        for (text, values) in statements {
            prepared.push((self.prepared(text).await?, *values));
        }
        // A prepared statement is sent when its future is first polled, which these are in order.
        let queries =
            prepared.iter().map(|(statement, values)| self.client.query(statement, values));
        Ok(futures_util::future::join_all(queries).await)
    }
}

#[async_trait(?Send)]
impl Session for Connection {
    async fn members(&self) -> Result<Vec<(Incarnation, String, Value)>, Trouble> {
        let rows = self.query(sql::MEMBERS, &[]).await?;
        Ok(rows.iter().map(|row| (number(row, 0), row.get(1), bytes(row, 2).into())).collect())
    }

    async fn join(
        &self,
        name: &str,
        card: &[u8],
    ) -> Result<(Incarnation, Position, Vec<(Key, u64)>), Trouble> {
        self.end_stalled().await;
        let rows = self.query(sql::ENROL, &[&name, &card, &self.session().await?]).await?;
        let member =
            rows.first().map(|row| number(row, 0)).ok_or_else(|| damaged("downey_turns"))?;
        let (from, to) = (Space::QUEUES.key(&[]), Space::QUEUES.end());
        let (mut position, mut depths) = (0, Vec::new());
        for row in self.query(sql::CENSUS, &[&&from[..], &&to[..]]).await? {
            match row.get::<_, Option<&[u8]>>(0) {
                Some(queue) => depths.push((queue.into(), number(&row, 1))),
                None => position = number(&row, 1),
            }
        }
        self.query(sql::APPEAR, &[&signed(member)]).await?;
        Ok((member, position, depths))
    }

    async fn post(
        &self,
        member: Incarnation,
        board: &[u8],
        heard: Position,
        keys: &[Key],
    ) -> Result<View, Trouble> {
        let (member, heard, keys) = (signed(member), signed(heard), slices(keys));
        let post = async || {
            let statements: [(_, &Values<'_>); 4] = [
                (sql::POST, &[&member, &board]),
                (sql::BOARDS, &[&member]),
                (sql::NEWS, &[&heard]),
                (sql::GET, &[&keys]),
            ];
            let answers = self.pipeline(&statements[..3 + usize::from(!keys.is_empty())]).await?;
            answers.into_iter().collect::<Result<Vec<_>, _>>()
        };
        let rows = settled(post).await?;
        let posted = |row: &Row| Posted {
            incarnation: number(row, 0),
            beat: number(row, 1),
            turn: number(row, 2),
            board: row.get(3),
        };
        Ok(View {
            turn: rows[0].first().map(|row| number(row, 0)),
            others: rows[1].iter().map(posted).collect(),
            news: news(&rows[2]),
            found: rows.get(3).map(|rows| entries(rows)).unwrap_or_default(),
        })
    }

    async fn commit(
        &self,
        member: Incarnation,
        batch: &Batch<'_>,
    ) -> Result<Option<Vec<(Position, Value)>>, Trouble> {
        let [member, beat, heard, positions] =
            [member, batch.beat, batch.heard, batch.positions].map(signed);
        let (keys, values): (Vec<_>, Vec<_>) = batch.puts.iter().copied().unzip();
        let (queues, places, indexes, messages): (Vec<_>, Vec<_>, Vec<_>, Vec<_>) =
            (batch.messages.iter())
                .map(|&(queue, place, index, message)| {
                    (queue.start().to_vec(), signed(place), index.to_be_bytes().to_vec(), message)
                })
                .collect();
        let commit = async || {
            let values: &Values<'_> = &[
                &member,
                &beat,
                &heard,
                &positions,
                &batch.news,
                &keys,
                &values,
                &queues,
                &places,
                &indexes,
                &messages,
                &batch.deletes,
            ];
            let mut answers =
                self.pipeline(&[(sql::COMMIT, values), (sql::NEWS, &[&heard])]).await?;
            let news = answers.remove(1);
            // Only the commit's own failure may have it sent again.
            Ok((answers.remove(0)?, news))
        };
        let (stored, heard) = settled(commit).await?;
        Ok(Some(news(&heard.map_err(away)?)).filter(|_| !stored.is_empty()))
    }

    async fn get(&self, keys: &[Key]) -> Result<Vec<(Key, Value)>, Trouble> {
        Ok(entries(&self.query(sql::GET, &[&slices(keys)]).await?))
    }

    async fn range(
        &self,
        (from, to): (&[u8], &[u8]),
        order: Order,
        limit: usize,
    ) -> Result<Vec<(Key, Value)>, Trouble> {
        let text = if order == Order::Ascending { sql::ASCENDING } else { sql::DESCENDING };
        Ok(entries(&self.query(text, &[&from, &to, &signed(limit as u64)]).await?))
    }

    async fn hold_still(&self, still: bool) -> Result<(), Trouble> {
        let text = if still { self.engine.begin_snapshot() } else { sql::END_SNAPSHOT };
        self.client.batch_execute(text).await.map_err(away)
    }

    async fn has_hung_up(&self, member: Incarnation) -> Result<bool, Trouble> {
        // An engine that cannot tell leaves it to the timeout.
        if !self.engine.lists_sessions() {
            return Ok(false);
        }
        self.end_stalled().await;
        let rows = self.query(engine::HAS_HUNG_UP, &[&signed(member)]).await.unwrap_or_default();
        Ok(rows.first().is_some_and(|row| row.get(0)))
    }

    async fn fence(&self, member: Incarnation, beat: u64) -> Result<bool, Trouble> {
        let values: &Values<'_> = &[&signed(member), &signed(beat)];
        let fence = async || self.client.execute(&self.prepared(sql::FENCE).await?, values).await;
        Ok(settled(fence).await? > 0)
    }

    async fn leave(&self, member: Incarnation) -> Result<Option<u64>, Trouble> {
        Ok(self.query(sql::LEAVE, &[&signed(member)]).await?.first().map(|row| number(row, 0)))
    }

    async fn tidy(&self) -> Result<(), Trouble> {
        self.query(sql::TIDY, &[]).await.map(drop)
    }

    async fn raise(&self, floor: u64) -> Result<u64, Trouble> {
        let rows = self.query(sql::RAISE, &[&signed(floor)]).await?;
        rows.first().map(|row| number(row, 0)).ok_or_else(|| damaged("downey_turns"))
    }
}

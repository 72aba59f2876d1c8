//! A database's actor owns its state and publishes what programs may do with it.
//!
//! A region reads that once for each scheduling, and makes its calls without asking again. When the
//! state changes, the actor dismisses the programs that were scheduled under the old one.

mod reorganiser;
mod state;

use std::sync::Arc;

use actix::{Actor, AsyncContext, Context, Handler, WrapFuture};
use arc_swap::ArcSwapOption;
use downey_config::Dbd;
use downey_dli::{BindError, Layout, catalog};
use downey_runtime::supervision::{Child, Fault, Handle, Place};

pub(crate) use self::reorganiser::Reorganisation;
pub(crate) use self::state::Intent;
use self::state::State;
use crate::Hub;
use crate::current::Current;
use crate::queue::{Queue, ReleaseSuspended};
use crate::switches::{Resource, Stopped, Switches};

/// What a program that is scheduled now may do with a database.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Access {
    Unavailable,
    Read,
    Update,
}

/// One database.
pub struct Database {
    /// Its description.
    pub dbd: Current<Arc<Dbd>>,
    /// What operators have stopped.
    pub switches: Switches,
    /// Whether its definition allows updates.
    pub updatable: Current<bool>,
    pub(crate) layout: ArcSwapOption<Layout>,
    /// The most that DBRC allows.
    authorised: parking_lot::RwLock<Access>,
    actor: Handle<DatabaseActor>,
    state: State,
}

impl Database {
    pub(crate) fn new(dbd: Arc<Dbd>, updatable: bool) -> Self {
        let switches = Switches::new(Resource::Database(dbd.name));
        let state = State::new(&dbd);
        let (dbd, updatable) = (Current::new(dbd), Current::new(updatable));
        Self {
            dbd,
            switches,
            updatable,
            layout: ArcSwapOption::empty(),
            actor: Handle::default(),
            authorised: Access::Update.into(),
            state,
        }
    }

    /// Where its data is, once it has been opened.
    pub fn layout(&self) -> Option<Arc<Layout>> {
        self.layout.load_full()
    }

    /// What it grants now.
    pub fn access(&self) -> Access {
        self.access_by_commands().min(self.authorised())
    }

    /// The most that DBRC allows.
    pub(crate) fn authorised(&self) -> Access {
        *self.authorised.read()
    }

    pub(crate) fn authorise(&self, access: Access) {
        if std::mem::replace(&mut *self.authorised.write(), access) != access {
            self.reconsider();
        }
    }

    fn access_by_commands(&self) -> Access {
        let stopped = self.switches.get();
        if stopped
            .intersects(Stopped::SCHEDULING | Stopped::LOCKED | Stopped::ACCESS | Stopped::CHANGING)
        {
            Access::Unavailable
        } else if stopped.contains(Stopped::UPDATES) {
            self.greatest_access().min(Access::Read)
        } else {
            self.greatest_access()
        }
    }

    /// Has its actor act on its state, and release the work that it no longer holds up.
    pub fn reconsider(&self) {
        self.actor.tell(Reconsider);
    }

    /// Has its reorganiser look at what it is asked to do.
    pub(crate) fn stir_reorganiser(&self) {
        self.state.stirred.notify_one();
    }

    /// For a region that has just set work aside on the strength of an earlier grant.
    pub fn release_if_available(&self) {
        if self.access() == Access::Update {
            self.reconsider();
        }
    }
}

/// The actor of one [`Database`].
pub struct DatabaseActor {
    hub: Arc<Hub>,
    database: Arc<Database>,
}

#[derive(actix::Message)]
#[rtype(result = "()")]
struct Reconsider;

impl DatabaseActor {
    /// The recipe for the actor of `database`.
    pub fn child(hub: &Arc<Hub>, database: &Arc<Database>) -> Child {
        let (hub, shared) = (hub.clone(), database.clone());
        let build = move || Self::build(hub.clone(), shared.clone());
        Child::actor(database.dbd.name.as_str(), Place::Shared, &database.actor, build)
    }

    async fn build(hub: Arc<Hub>, database: Arc<Database>) -> Result<Self, Fault> {
        database.switches.load(&hub.store).await?;
        // An online change is binding it, and must not be undone.
        while database.switches.get().contains(Stopped::CHANGING) {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        let _ = hub.transact(async |unit| database.load_state(unit).await).await?;
        let layout = hub.open_database(&database.dbd).await.map_err(|error| match error {
            BindError::Unit(error) => Fault::from(error),
            other => Fault::fatal(other.to_string()),
        })?;
        database.layout.store(Some(layout));
        Ok(Self { hub, database })
    }
}

impl Hub {
    /// Ties `dbd` to its data. A new index takes many units to build.
    pub(crate) async fn open_database(&self, dbd: &Arc<Dbd>) -> Result<Arc<Layout>, BindError> {
        let bind = async |unit: &mut _| match catalog::bind_piece(unit, dbd).await {
            Err(BindError::Unit(error)) => Err(error),
            bound => Ok(bound),
        };
        loop {
            match self.transact(bind).await?.0? {
                Some(layout) => return Ok(layout),
                None => self.store.room().await,
            }
        }
    }
}

impl Actor for DatabaseActor {
    type Context = Context<Self>;

    /// Makes up for a message that an earlier instance took with it.
    fn started(&mut self, context: &mut Context<Self>) {
        if self.database.dbd.is_partitioned() {
            let reorganiser = reorganiser::run(self.hub.clone(), self.database.clone());
            context.spawn(reorganiser.into_actor(self));
        }
        if !self.hub.seats.all().is_empty() {
            context.notify(Reconsider);
        }
    }
}

impl Handler<Reconsider> for DatabaseActor {
    type Result = ();

    fn handle(&mut self, _: Reconsider, context: &mut Context<Self>) {
        let (hub, name) = (self.hub.clone(), self.database.dbd.name);
        self.database.stir_reorganiser();
        let leading = hub.leading_to(name);
        let uses = move |queue: &Queue| leading.iter().any(|&name| queue.program.uses(name));
        let seats = hub.seats.all().into_iter();
        let users = seats.filter(|seat| seat.running().is_some_and(|queue| uses(&queue)));
        users.for_each(|seat| seat.dismiss());
        if self.database.access() == Access::Unavailable {
            return;
        }
        let release = async move {
            for queue in hub.queues.made().filter(|queue| uses(queue)) {
                let code = queue.definition.code;
                if queue.suspended() > 0 {
                    queue.actor.tell(ReleaseSuspended);
                }
                let held_up = Stopped::UNAVAILABLE_DATA;
                if queue.switches.get().contains(held_up)
                    && let Err(error) =
                        hub.switch(Resource::Transaction(code), Stopped::empty(), held_up).await
                {
                    tracing::warn!("{code} stays stopped: {error}");
                }
            }
        };
        context.spawn(release.into_actor(self));
    }
}

//! Keeps the directory in the store, and its copy in memory in step with that.
//!
//! Every change also writes a new revision, under that key's lock. So one read says whether a copy
//! is stale, which is how a system that follows another keeps up.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::supervision::Fault;
use downey_runtime::{Env, Key, Mode, Order, Space, Unit, UnitError};

use super::directory::{Directory, Fact, User};
use super::secrets::{self, Hashed};
use crate::Hub;

/// Is in the data folder while security is on, for the times when the store cannot be read.
const MARK_FILE: &str = "secured";
/// Names the administrator whom the next start is to make.
const ADMINISTRATOR_FILE: &str = "administrator";
const FACTS: &[u8] = b"F";

impl Record for Fact {
    const KIND: &'static str = "user, group or profile";
    const VERSION: u8 = 1;
}

#[derive(Encode, Decode)]
struct Revision(u64);

impl Record for Revision {
    const KIND: &'static str = "revision of the users and profiles";
    const VERSION: u8 = 1;
}

#[derive(Encode, Decode)]
struct Administrator(Name, Hashed);

impl Record for Administrator {
    const KIND: &'static str = "first administrator";
    const VERSION: u8 = 1;
}

impl Fact {
    fn write(&self, unit: &mut Unit) -> Result<(), UnitError> {
        let key = |kind: &[u8], name: &[u8]| Space::SECURITY.key(&[FACTS, kind, name]);
        let (key, is_there) = match self {
            Self::Switch(is_on) => (key(b"S", b""), *is_on),
            Self::User(name, user) => (key(b"U", name.padded()), user.is_some()),
            Self::Group(name, is_there) => (key(b"G", name.padded()), *is_there),
            Self::Profile(class, name, profile) => {
                (key(&[b'P', *class as u8], name.as_bytes()), profile.is_some())
            }
        };
        if is_there { unit.put(&key, self.to_value()) } else { unit.delete(&key) }
    }
}

fn revision_key() -> Key {
    Space::SECURITY.key(&[b"R"])
}

/// Has the system on the data folder `data` turn security on as it next becomes active, with `user`
/// as an administrator who has this password.
pub fn leave_administrator(env: &Env, data: &Path, user: Name, password: &str) -> io::Result<()> {
    let administrator = Administrator(user, Hashed::new(password));
    env.disk().replace(&data.join(ADMINISTRATOR_FILE), &administrator.to_value())
}

impl Directory {
    /// What turns security on, with `name` as an administrator who can sign on.
    pub fn secured_by(&self, name: Name, password: Hashed) -> Result<Vec<Fact>, &'static str> {
        if self.groups.contains(&name) {
            return Err("is the name of a group");
        }
        let mut user = self.users.get(&name).map_or_else(User::new, |user| User::clone(user));
        user.set_password(password);
        (user.is_administrator, user.is_stopped) = (true, false);
        Ok(vec![Fact::User(name, Some(user)), Fact::Switch(true)])
    }
}

impl Hub {
    /// The directory that `unit` sees.
    async fn stored_directory(&self, unit: &mut Unit) -> Result<Arc<Directory>, UnitError> {
        let stored = unit.get(&revision_key()).await?;
        let revision = Some(stored.map_or(Ok(0), |it| Revision::from_value(&it).map(|it| it.0))?);
        let known = self.security.directory();
        if known.revision == revision {
            return Ok(known);
        }
        let (mut directory, all) = (Directory::default(), Space::SECURITY.key(&[FACTS]));
        for (_, value) in unit.range(&all, &all.prefix_end(), Order::Ascending, usize::MAX).await? {
            directory.apply(Fact::from_value(&value)?);
        }
        directory.revision = revision;
        Ok(Arc::new(directory))
    }

    fn publish_directory(&self, directory: Arc<Directory>) {
        let is_on = directory.is_on;
        let earlier = self.security.directory.swap(directory);
        let must_be_on = self.settings.exposed_listener().is_some();
        self.security.is_on.store(is_on || must_be_on, Ordering::Release);
        if earlier.revision.is_some() && earlier.is_on == is_on {
            return;
        }
        if self.presence.status().secured != is_on {
            self.presence.update(|status| status.secured = is_on);
        }
        let (disk, mark) = (self.env().disk(), self.security.data.join(MARK_FILE));
        let marked = match (is_on, self.is_marked(self.env())) {
            (true, false) => disk.replace(&mark, b"1\n"),
            (false, true) => disk.remove(&mark),
            _ => Ok(()),
        };
        if let Err(error) = marked {
            tracing::warn!("{} cannot be changed: {error}", mark.display());
        }
    }

    fn is_marked(&self, env: &Env) -> bool {
        env.disk().open_to_read(&self.security.data.join(MARK_FILE)).is_ok()
    }

    /// Reads the users and profiles again, if they have changed.
    pub async fn refresh_security(&self) -> Result<(), UnitError> {
        if self.security.has_stand_in.load(Ordering::Acquire) {
            return Ok(());
        }
        let _turn = self.security.turn.lock().await;
        let directory = self.stored_directory(&mut self.store.begin_without_blocking()).await?;
        self.publish_directory(directory);
        Ok(())
    }

    /// Says that this tree's store is only a stand-in. If the real one, which is on the disk of `env`,
    /// has security on, nobody is let in.
    pub fn lack_real_store(&self, env: &Env) {
        let is_on = self.is_marked(env) || self.settings.exposed_listener().is_some();
        self.security.is_on.store(is_on, Ordering::Release);
        self.security.has_stand_in.store(true, Ordering::Release);
    }

    /// Reads the users and profiles as the system becomes active, and makes the administrator whom
    /// [`leave_administrator`] has left. It fails if security must be on and is not.
    pub(crate) async fn start_security(&self) -> Result<(), Fault> {
        self.refresh_security().await?;
        self.make_administrator().await?;
        let status = self.presence.status();
        match self.settings.exposed_listener() {
            Some((setting, address)) if status.endpoints.http.is_some() && !status.secured => {
                Err(Fault::fatal(format!(
                    "NET002 {setting} is {address}, which other machines can reach, and security is \
                     off. Turn it on with `downey secure`, use a loopback address, or let anyone do \
                     anything with listen.insecure=true."
                )))
            }
            _ => Ok(()),
        }
    }

    async fn make_administrator(&self) -> Result<(), Fault> {
        let (disk, file) = (self.env().disk(), self.security.data.join(ADMINISTRATOR_FILE));
        let unusable = |why: &dyn std::fmt::Display| {
            let remedy = "Run `downey secure` again, or remove the file.";
            Fault::fatal(format!("SEC001 {} cannot be used: {why}. {remedy}", file.display()))
        };
        let Administrator(name, password) = match disk.read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            read => Administrator::from_value(&read?).map_err(|it| unusable(&it))?,
        };
        let made = self.change_directory(|now| now.secured_by(name, password.clone())).await?;
        made.map_err(|why| unusable(&format_args!("{name} {why}")))?;
        self.store.gate().pass(self.store.token()).await?;
        let removed = disk.remove(&file).and_then(|()| disk.sync_folder(&self.security.data));
        removed.map_err(|error| unusable(&error))?;
        Ok(self.tell_master(format!("SEC002 security is on, and {name} is an administrator"))?)
    }

    /// Stores what `change` makes of the directory, or gives its objection. It does not wait for the
    /// gate.
    pub(crate) async fn change_directory<E>(
        &self,
        change: impl Fn(&Directory) -> Result<Vec<Fact>, E>,
    ) -> Result<Result<(), E>, UnitError> {
        let _turn = self.security.turn.lock().await;
        let store = async |unit: &mut Unit| {
            unit.lock(&revision_key(), Mode::Exclusive).await?;
            let mut directory = Directory::clone(&*self.stored_directory(unit).await?);
            let facts = match change(&directory) {
                Ok(facts) => facts,
                Err(objection) => return Ok(Err(objection)),
            };
            for fact in facts {
                fact.write(unit)?;
                directory.apply(fact);
            }
            let revision = *directory.revision.insert(secrets::random_number().max(1));
            unit.put(&revision_key(), Revision(revision).to_value()).map(|()| Ok(directory))
        };
        let (changed, _) = self.transact(store).await?;
        Ok(changed.map(|directory| self.publish_directory(Arc::new(directory))))
    }

    /// As [`Hub::change_directory`], for one user, who must exist.
    pub(crate) async fn change_user(
        &self,
        name: Name,
        change: impl Fn(&mut User) -> Result<(), &'static str>,
    ) -> Result<Result<(), &'static str>, UnitError> {
        self.change_directory(|directory| {
            let mut user = User::clone(directory.users.get(&name).ok_or("is no user")?);
            let now = self.env().now();
            user.passes.retain(|pass| pass.is_valid(|| now));
            change(&mut user).map(|()| vec![Fact::User(name, Some(user))])
        })
        .await
    }
}

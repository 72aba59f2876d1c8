//! Turns a user's name and secret into a principal.
//!
//! Hashing is what a flood would make costly, so it is done only where it must be:
//!
//! | The secret                                      | Is judged by                              |
//! |-------------------------------------------------|-------------------------------------------|
//! | is a token                                      | its digest                                |
//! | is for a user who is unknown, stopped or locked | nothing: it is refused                    |
//! | is for a user whose password has been seen      | a keyed digest that is kept in memory     |
//! | is for another user                             | Argon2: one at a time, paced, off-thread  |
//!
//! Invariant: no answer depends on a password or a ticket unless a wrong one counts towards the
//! lockout. Every refusal takes `security.failure_delay` and has the same words, so it does not
//! tell which row applied. The right password forgives earlier failures only once those have had
//! their refusals, or a busy client of the user's would let a guesser go on at any rate.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use downey_config::Name;
use downey_runtime::Timestamp;
use downey_wire::http::Role;
use parking_lot::Mutex;
use ring::hmac;
use tokio::sync::{OwnedMutexGuard, Semaphore};
use tokio::time::{Instant, sleep_until};

use super::Principal;
use super::directory::{Pass, PassKind, User};
use super::principal::{Proof, Who};
use super::secrets::{self, Hashed};
use crate::{Hub, Refusal};

/// The most sign-ons that wait for their password to be hashed.
const MAX_WAITING: usize = 1024;
/// The most passes of each kind that one user may have.
const MAX_PASSES: usize = 32;
const MAX_SECRET_BYTES: usize = 256;
pub(super) const NO_SECRET: &str = "security is on, and no password or token was given. Give one; \
    `downey` takes DOWNEY_USER and DOWNEY_PASSWORD, or DOWNEY_TOKEN.";
const WRONG: &str = "the user or the secret is wrong, or the user is stopped or locked out. \
    QRY VIOLATION tells an administrator which.";

/// What is known of one user's password, under one serial number.
#[derive(Default)]
struct Memory {
    serial: u64,
    right: Option<hmac::Tag>,
    failures: u32,
    /// When the last of those failures has had its refusal.
    refused_at: Option<Instant>,
    locked_until: Timestamp,
}

pub(super) struct Verifier {
    key: hmac::Key,
    memories: Mutex<BTreeMap<Name, Memory>>,
    waiting: Semaphore,
    /// The turn to hash, and the earliest time for that.
    turn: Arc<tokio::sync::Mutex<Instant>>,
}

impl Default for Verifier {
    fn default() -> Self {
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, &secrets::random::<32>()),
            memories: Mutex::default(),
            waiting: Semaphore::new(MAX_WAITING),
            turn: Arc::new(Instant::now().into()),
        }
    }
}

impl Verifier {
    fn recall<T>(&self, name: Name, user: &User, with: impl FnOnce(&mut Memory) -> T) -> T {
        let mut memories = self.memories.lock();
        let memory = memories.entry(name).or_default();
        if memory.serial != user.serial {
            *memory = Memory { serial: user.serial, ..Memory::default() };
        }
        with(memory)
    }
}

/// Why a sign-on failed.
enum Failed {
    /// For the record of violations.
    Because(&'static str),
    Refused(Refusal),
}

impl<E: Into<Refusal>> From<E> for Failed {
    fn from(error: E) -> Self {
        Self::Refused(error.into())
    }
}

impl Hub {
    /// Whether clients must sign on. A system that is not active looks at the store first.
    pub async fn needs_sign_on(&self) -> Result<bool, Refusal> {
        if self.security.has_stand_in.load(Ordering::Acquire) && self.security.is_on() {
            return Err(self.presence.not_active());
        }
        let is_unread = || self.security.directory.load().revision.is_none();
        if (self.presence.role() != Role::Active || is_unread())
            && let Err(error) = Box::pin(self.refresh_security()).await
            && is_unread()
        {
            return Err(error.into());
        }
        Ok(self.security.is_on())
    }

    /// Signs `client` on with a password, a ticket or a token. A token needs no `user`. With
    /// security off, it checks nothing and gives `client` back.
    pub async fn authenticate(
        &self,
        client: Principal,
        user: &str,
        secret: &str,
    ) -> Result<Principal, Refusal> {
        let client = client.signed_off();
        if !self.needs_sign_on().await? {
            return Ok(client);
        } else if user.is_empty() && secret.is_empty() {
            return Err(self.lacks_sign_on(&client));
        }
        let (began, named) = (Instant::now(), Name::from_bytes(user.trim().as_bytes()));
        let of_token = secrets::user_of_token(secret);
        // What names no user may be a password in the wrong field, and is not recorded.
        let name = named.or(of_token).filter(|it| self.security.directory().users.contains_key(it));
        let refusal_due = began + self.settings.security.failure_delay;
        let outcome = match name {
            _ if secret.is_empty() => Err(Failed::Because("no password")),
            None => Err(Failed::Because("no such user")),
            Some(name) if of_token.is_some() => self.judge_token(name, secret),
            Some(name) => self.judge_password(name, secret, refusal_due).await,
        };
        match outcome {
            Ok(who) => Ok(Principal { who, ..client }),
            Err(Failed::Refused(refusal)) => Err(refusal),
            Err(Failed::Because(why)) => {
                self.note_violation(&client, name, format!("sign-on failed: {why}"));
                sleep_until(refusal_due).await;
                Err(Refusal::NotSignedOn(if secret.is_empty() { NO_SECRET } else { WRONG }))
            }
        }
    }

    fn user_who_may_sign_on(&self, name: Name) -> Result<Arc<User>, Failed> {
        match self.security.directory.load().users.get(&name) {
            None => Err(Failed::Because("no such user")),
            Some(user) if user.is_stopped => Err(Failed::Because("the user is stopped")),
            Some(user) => Ok(user.clone()),
        }
    }

    /// A token cannot be guessed, so a lockout neither follows from one nor bars one.
    fn judge_token(&self, name: Name, token: &str) -> Result<Who, Failed> {
        let (user, digest) =
            (self.user_who_may_sign_on(name)?, secrets::digest_of(token.as_bytes()));
        match user.passes.iter().find(|pass| pass.digest == digest) {
            Some(pass) if pass.is_valid(|| self.env().now()) => {
                Ok(Who::User(name, Proof::Pass(pass.id())))
            }
            Some(_) => Err(Failed::Because("the token has expired")),
            None => Err(Failed::Because("no such token")),
        }
    }

    async fn judge_password(
        &self,
        name: Name,
        secret: &str,
        refusal_due: Instant,
    ) -> Result<Who, Failed> {
        let verifier = &self.security.verifier;
        if secret.len() > MAX_SECRET_BYTES {
            return Err(Failed::Because("the password is too long"));
        }
        let mut turn = None;
        let (user, is_right) = loop {
            let user = self.user_who_may_sign_on(name)?;
            let (locked_until, right) =
                verifier.recall(name, &user, |it| (it.locked_until, it.right));
            if self.env().now() < locked_until.max(user.locked_until) {
                return Err(Failed::Because("the user is locked out"));
            }
            match (right, user.password.clone(), turn.take()) {
                (Some(right), ..) => {
                    let verified = hmac::verify(&verifier.key, secret.as_bytes(), right.as_ref());
                    break (user, verified.is_ok());
                }
                (_, None, _) => break (user, false),
                // Whoever had the turn before may have settled the matter, so it looks again.
                (_, _, None) => turn = Some(self.turn_to_hash().await?),
                (_, Some(hashed), Some(own)) => {
                    let secret = secret.to_owned();
                    let (is_right, own) = self.hash(own, move || hashed.is_of(&secret)).await;
                    turn = Some(own);
                    break (user, is_right);
                }
            }
        };
        if is_right {
            verifier.recall(name, &user, |memory| {
                if memory.refused_at.take_if(|at| *at <= Instant::now()).is_some() {
                    memory.failures = 0;
                }
                memory.right.get_or_insert_with(|| hmac::sign(&verifier.key, secret.as_bytes()));
            });
            return Ok(Who::User(name, Proof::Password(user.serial)));
        }
        let digest = secrets::digest_of(secret.as_bytes());
        if user.passes.iter().any(|pass| pass.digest == digest) {
            drop(turn);
            return self.spend_ticket(name, &user, secrets::id_of(&digest)).await;
        }
        let locked_until = self.count_failure(name, &user, refusal_due);
        drop(turn);
        let Some(until) = locked_until else { return Err(Failed::Because("wrong password")) };
        if self.presence.role() == Role::Active {
            let lock = |user: &mut User| {
                user.locked_until = until;
                Ok(())
            };
            let _ = self.change_user(name, lock).await?;
            // From here the store decides, so an unlock counts wherever it is entered.
            verifier.recall(name, &user, |memory| memory.locked_until = Timestamp(0));
        }
        Err(Failed::Because("wrong password; the user is now locked out"))
    }

    /// Gives the end of the lockout, if this failure begins one.
    fn count_failure(&self, name: Name, user: &User, refusal_due: Instant) -> Option<Timestamp> {
        let settings = &self.settings.security;
        self.security.verifier.recall(name, user, |memory| {
            memory.failures += 1;
            memory.refused_at = memory.refused_at.max(Some(refusal_due));
            (memory.failures >= settings.lockout_after).then(|| {
                (memory.failures, memory.locked_until) =
                    (0, self.env().now().plus(settings.lockout));
                memory.locked_until
            })
        })
    }

    async fn spend_ticket(&self, name: Name, user: &User, id: u64) -> Result<Who, Failed> {
        if self.presence.role() != Role::Active {
            return Err(self.presence.not_active().into());
        }
        let spend = |user: &mut User| {
            let at = user.passes.iter().position(|pass| pass.id() == id);
            at.map(|at| _ = user.passes.remove(at)).ok_or("the ticket has expired, or was used")
        };
        self.change_user(name, spend).await?.map_err(Failed::Because)?;
        Ok(self.once_safe(Ok(Who::User(name, Proof::Ticket(user.serial)))).await?)
    }

    async fn turn_to_hash(&self) -> Result<OwnedMutexGuard<Instant>, Refusal> {
        let verifier = &self.security.verifier;
        let too_many = |_| Refusal::TooMany("security.hash_rate");
        let _place = verifier.waiting.try_acquire().map_err(too_many)?;
        Ok(verifier.turn.clone().lock_owned().await)
    }

    /// The other thread holds the turn, so a client that hangs up does not free it early.
    async fn hash<T: Send + 'static>(
        &self,
        mut turn: OwnedMutexGuard<Instant>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> (T, OwnedMutexGuard<Instant>) {
        sleep_until(*turn).await;
        *turn = Instant::now() + Duration::from_secs(1) / self.settings.security.hash_rate;
        self.env().off_thread(move || (work(), turn)).await
    }

    /// A new password, in the form in which it is stored.
    pub(crate) async fn hash_password(&self, password: &str) -> Result<Hashed, Refusal> {
        let (turn, password) = (self.turn_to_hash().await?, password.to_owned());
        Ok(self.hash(turn, move || Hashed::new(&password)).await.0)
    }

    /// Forgets a user's failures, as an administrator's unlock or a deletion must.
    pub(crate) fn forget_attempts(&self, name: Name) {
        self.security.verifier.memories.lock().remove(&name);
    }

    /// Makes a token, a session or a ticket, and gives the secret, which is kept nowhere.
    pub(crate) async fn make_pass(
        &self,
        name: Name,
        kind: PassKind,
        lifetime: Option<Duration>,
    ) -> Result<Result<(String, Pass), &'static str>, Refusal> {
        let secret = match kind {
            PassKind::Ticket => secrets::new_ticket(),
            _ => secrets::new_token(name),
        };
        let (digest, made) = (secrets::digest_of(secret.as_bytes()), self.env().now());
        let pass = Pass { kind, digest, made, expires: lifetime.map(|it| made.plus(it)) };
        let add = |user: &mut User| {
            let is_alike =
                |it: &Pass| std::mem::discriminant(&it.kind) == std::mem::discriminant(&kind);
            let is_full = user.passes.iter().filter(|it| is_alike(it)).count() >= MAX_PASSES;
            match (kind, user.passes.iter().position(|it| it.kind == kind)) {
                (PassKind::Token(_), Some(_)) => {
                    return Err("has a token of this name; DEL TOKEN revokes it");
                }
                (PassKind::Token(_), None) if is_full => {
                    return Err("has 32 tokens; DEL TOKEN revokes one");
                }
                (_, Some(oldest)) if is_full => _ = user.passes.remove(oldest),
                _ => {}
            }
            user.passes.push(pass.clone());
            Ok(())
        };
        Ok(self.change_user(name, add).await?.map(|()| (secret, pass)))
    }

    /// Gives a token for the web console to one who has signed on with a password or a ticket.
    pub(crate) async fn open_session(&self, principal: &Principal) -> Result<String, Refusal> {
        let Who::User(name, Proof::Password(_) | Proof::Ticket(_)) = principal.who else {
            return Err(Refusal::Invalid(match self.security.is_on() {
                true => "a session needs a password or a ticket, and not a token.",
                false => "security is off, so there is no need to sign on.",
            }));
        };
        if self.presence.role() != Role::Active {
            return Err(self.presence.not_active());
        }
        let lifetime = Some(self.settings.security.session_lifetime);
        let made = self.make_pass(name, PassKind::Session, lifetime).await?;
        self.once_safe(made.map(|(token, _)| token).map_err(|_| Refusal::NotSignedOn(WRONG))).await
    }

    /// Ends the session by which `principal` has signed on, if it is one.
    pub(crate) async fn close_session(&self, principal: &Principal) -> Result<(), Refusal> {
        let Who::User(name, Proof::Pass(id)) = principal.who else { return Ok(()) };
        if self.presence.role() != Role::Active {
            return Err(self.presence.not_active());
        }
        let close = |user: &mut User| {
            user.passes.retain(|pass| pass.kind != PassKind::Session || pass.id() != id);
            Ok(())
        };
        let _ = self.change_user(name, close).await?;
        self.once_safe(Ok(())).await
    }

    /// Changes the password of one who has just given the old one.
    pub(crate) async fn renew_password(
        &self,
        principal: Principal,
        password: &str,
    ) -> Result<Result<Principal, &'static str>, Refusal> {
        let Who::User(name, Proof::Password(_)) = principal.who else {
            return Ok(Err("NEWPW needs the old password."));
        };
        if let Err(why) = secrets::check_password(name, password) {
            return Ok(Err(why));
        }
        let hashed = self.hash_password(password).await?;
        let renew = |user: &mut User| {
            user.set_password(hashed.clone());
            Ok(())
        };
        let renewed = self.change_user(name, renew).await?;
        let serial = self.security.directory().users.get(&name).map_or(0, |user| user.serial);
        Ok(renewed
            .map(|()| Principal { who: Who::User(name, Proof::Password(serial)), ..principal }))
    }
}

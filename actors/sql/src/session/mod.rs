//! One connection: the messages of the simple and the extended protocol.

mod allowance;
pub mod command;
mod execute;
mod output;
mod settings;
mod sign_on;
mod transaction;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use command::Command;
use downey_actors::Hub;
use downey_actors::odbm::{Activity, Enrolled};
use downey_runtime::Deciding;
use execute::{Portal, Prepared};
use output::{Outbox, append, error_response, is_binary};
use pgwire::messages::data::ParameterDescription;
use pgwire::messages::extendedquery::{
    Bind, BindComplete, CloseComplete, Describe, Parse, ParseComplete, TARGET_TYPE_BYTE_STATEMENT,
};
use pgwire::messages::response::{ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::{
    Authentication, BackendKeyData, NegotiateProtocolVersion, ParameterStatus, SecretKey,
};
use pgwire::messages::{DecodeContext, PgWireFrontendMessage as Request};
use rusqlite::types::Value;
use settings::Settings;
use transaction::{Block, Transaction};

use crate::dli::Work;
use crate::engine::Engine;
use crate::error::{Error, Result, error, fail, state};
use crate::link::Link;
use crate::schema::{Copybooks, Database};

/// The most prepared statements of a session, and the most portals and cursors.
const MAX_NAMED: usize = 4096;
/// How long others wait for a prepared unit's locks while its client is silent.
const DECISION_PATIENCE: Duration = Duration::from_secs(2);
/// How long an idle session keeps its PCBs, which hold up an online change.
const LINGER: Duration = Duration::from_millis(100);
const PROTOCOL_3_0: i32 = 3 << 16;

struct Session<'a> {
    work: &'a Rc<Work>,
    engine: &'a Engine,
    copybooks: &'a Copybooks,
    enrolled: &'a Enrolled,
    principal: downey_actors::security::Principal,
    outbox: Outbox,
    settings: Settings,
    /// What `RESET` goes back to.
    first_settings: Settings,
    transaction: Transaction,
    /// Of the unit that it has just prepared.
    deciding: Option<Deciding>,
    statements: BTreeMap<String, Rc<Prepared>>,
    portals: BTreeMap<String, Portal<'a>>,
    allowance: Rc<allowance::Allowance>,
}

/// Serves a connection to its end, which backs out whatever it has not committed.
pub fn serve(hub: &Arc<Hub>, copybooks: &Copybooks, link: Link, peer: SocketAddr) {
    let link = Arc::new(link);
    if let Err(error) = attend(hub, copybooks, &link, peer)
        && error.state != state::CONNECTION_LOST
    {
        let mut last_words = BytesMut::new();
        let _ = append(&mut last_words, error_response(&error, true))
            .and_then(|()| link.send(&last_words));
    }
}

fn attend(hub: &Arc<Hub>, copybooks: &Copybooks, link: &Arc<Link>, peer: SocketAddr) -> Result<()> {
    let mut context = DecodeContext::default();
    let Some(client) = sign_on::sign_on(hub, link, &mut context, peer)? else { return Ok(()) };
    let enrolled =
        hub.enrol_sql_session(client.psb.name, &client.settings.user, peer, &link.signal);
    let enrolled = enrolled.ok_or_else(|| {
        error!(TOO_MANY_CONNECTIONS, "sql.connections sessions are open; close one, or raise that")
    })?;
    let work = Rc::new(Work::new(hub, link, Database::new(hub, &client.psb, copybooks, 0)?));
    let engine = Engine::new(&work)?;
    let mut session = Session {
        outbox: Outbox::new(&work),
        work: &work,
        engine: &engine,
        copybooks,
        enrolled: &enrolled,
        principal: client.principal,
        first_settings: client.settings.clone(),
        settings: client.settings,
        transaction: Transaction::default(),
        deciding: None,
        statements: BTreeMap::new(),
        portals: BTreeMap::new(),
        allowance: allowance::Allowance::new(hub.settings.sql.memory.as_u64()),
    };
    session.greet(client.declined)?;
    let ending = session.converse(&context);
    session.back_out();
    // An earlier commit of the same batch is still acknowledged.
    if ending.is_err() && !session.outbox.bytes.is_empty() {
        session.outbox.flush()?;
    }
    ending
}

impl Session<'_> {
    fn greet(&mut self, declined: Option<Vec<String>>) -> Result<()> {
        if let Some(options) = declined {
            self.outbox.say(NegotiateProtocolVersion::new(PROTOCOL_3_0, options))?;
        }
        self.outbox.say(Authentication::Ok)?;
        for (name, value) in self.settings.announced() {
            self.outbox.say(ParameterStatus::new(name.into(), value.into()))?;
        }
        self.outbox
            .say(BackendKeyData::new(self.enrolled.number, SecretKey::I32(self.enrolled.secret)))?;
        self.ready()
    }

    fn converse(&mut self, context: &DecodeContext) -> Result<()> {
        // After an error, the extended protocol passes over the rest of its batch.
        let mut skipping = false;
        loop {
            let (request, mut ends_batch) = (self.next_request(context)?, false);
            self.enrolled.set_activity(Activity::Running);
            let outcome = match request {
                Request::Terminate(_) => return Ok(()),
                Request::Sync(_) => {
                    (skipping, ends_batch) = (false, true);
                    self.end_batch()
                }
                _ if skipping => Ok(()),
                Request::Query(query) => {
                    ends_batch = true;
                    self.simple_query(&query.query)
                }
                Request::Parse(parse) => self.parse(parse),
                Request::Bind(bind) => self.bind(bind),
                Request::Describe(describe) => self.describe(describe),
                Request::Execute(execute) => {
                    let most = u64::try_from(execute.max_rows).ok().filter(|&most| most > 0);
                    self.execute_portal(&execute.name.unwrap_or_default(), most)
                }
                Request::Close(close) => {
                    match (close.target_type, close.name.unwrap_or_default()) {
                        (TARGET_TYPE_BYTE_STATEMENT, name) => drop(self.statements.remove(&name)),
                        (_, name) => drop(self.portals.remove(&name)),
                    }
                    self.outbox.say(CloseComplete::new())
                }
                Request::Flush(_) => self.outbox.flush(),
                _ => fail!(PROTOCOL, "a message came that has no place here"),
            };
            if let Err(error) = outcome {
                skipping = !ends_batch;
                self.report(error)?;
            }
            if ends_batch {
                self.ready()?;
            } else if self.outbox.is_full() {
                self.outbox.flush()?;
            }
        }
    }

    fn next_request(&mut self, context: &DecodeContext) -> Result<Request> {
        let link = &self.work.link;
        let is_open = self.work.is_open() || self.transaction.block != Block::Implicit;
        self.enrolled.set_activity(if is_open { Activity::InTransaction } else { Activity::Idle });
        if !self.work.is_open() {
            match link.receive(context, Some(LINGER))? {
                Some(request) => return Ok(request),
                None => self.work.database().release(),
            }
        }
        if self.deciding.is_some() {
            match link.receive(context, Some(DECISION_PATIENCE))? {
                Some(request) => return Ok(request),
                None => self.deciding = None,
            }
        }
        let settings = &self.work.hub.settings;
        if !is_open {
            let patience = Some(settings.limits.idle_timeout).filter(|it| !it.is_zero());
            let idle = || error!(IDLE_SESSION, "the session was idle for limits.idle_timeout");
            return link.receive(context, patience)?.ok_or_else(idle);
        }
        let request = link.receive(context, Some(settings.sql.idle_timeout))?;
        request.ok_or_else(|| {
            error!(
                IDLE_TIMEOUT,
                "the transaction was idle for sql.idle_timeout, and was backed out"
            )
        })
    }

    fn report(&mut self, error: Error) -> Result<()> {
        if error.is_fatal() {
            return Err(error);
        }
        self.abort(&error);
        self.outbox.say(error_response(&error, false))?;
        self.outbox.flush()
    }

    fn ready(&mut self) -> Result<()> {
        self.outbox.say(ReadyForQuery::new(match self.transaction.block {
            Block::Implicit => TransactionStatus::Idle,
            Block::Open => TransactionStatus::Transaction,
            Block::Failed => TransactionStatus::Error,
        }))?;
        self.outbox.flush()
    }

    fn simple_query(&mut self, text: &str) -> Result<()> {
        let charge = Rc::new(self.allowance.charge_text(text, 0)?);
        let mut commands = command::parse(text)?;
        if commands.is_empty() {
            commands.push(Command::Empty);
        }
        let count = commands.len();
        for (at, command) in commands.into_iter().enumerate() {
            let mut portal = self.portal(Rc::new(Prepared {
                command,
                oids: Vec::new(),
                plan: RefCell::default(),
                _charge: charge.clone(),
            }))?;
            if portal.plan.as_ref().is_some_and(|plan| !plan.parameters.is_empty()) {
                fail!(NO_PARAMETER, "a simple query has no parameters");
            } else if let Some(outputs) = self.outputs(&portal)? {
                self.outbox.describe(Some(&outputs), &[])?;
            }
            self.execute(&mut portal, None, at + 1 == count)?;
            if self.outbox.is_full() {
                self.outbox.flush()?;
            }
        }
        self.end_batch()
    }

    fn parse(&mut self, parse: Parse) -> Result<()> {
        let name = parse.name.unwrap_or_default();
        if name.is_empty() {
            self.statements.remove("");
        } else if self.statements.contains_key(&name) {
            fail!(DUPLICATE_STATEMENT, "a statement is prepared as {name:.64} already");
        } else if self.statements.len() >= MAX_NAMED {
            fail!(LIMIT, "a session may have {MAX_NAMED} prepared statements; close some");
        }
        let kept_bytes = name.len() + size_of_val(&parse.type_oids[..]);
        let _charge = Rc::new(self.allowance.charge_text(&parse.query, kept_bytes)?);
        let mut commands = command::parse(&parse.query)?;
        if commands.len() > 1 {
            fail!(SYNTAX, "a prepared statement holds one command");
        }
        let command = commands.pop().unwrap_or(Command::Empty);
        let prepared =
            Rc::new(Prepared { command, oids: parse.type_oids, plan: RefCell::default(), _charge });
        self.portal(prepared.clone())?;
        self.statements.insert(name, prepared);
        self.outbox.say(ParseComplete::new())
    }

    fn statement(&self, name: &str) -> Result<Rc<Prepared>> {
        let found = self.statements.get(name).cloned();
        found.ok_or_else(|| error!(NO_STATEMENT, "no statement is prepared as \"{name:.64}\""))
    }

    fn bind(&mut self, bind: Bind) -> Result<()> {
        let mut portal =
            self.portal(self.statement(bind.statement_name.as_deref().unwrap_or_default())?)?;
        let types = portal.parameters();
        let outputs = portal.plan.as_ref().and_then(|plan| plan.outputs.as_ref());
        let fits = |formats: &[i16], count: usize| formats.len() <= 1 || formats.len() == count;
        if bind.parameters.len() != types.len() || !fits(&bind.parameter_format_codes, types.len())
        {
            fail!(
                PROTOCOL,
                "the statement takes {} parameters, and {} came",
                types.len(),
                bind.parameters.len()
            );
        } else if outputs
            .is_some_and(|outputs| !fits(&bind.result_column_format_codes, outputs.len()))
        {
            fail!(PROTOCOL, "the number of formats is not that of the statement's columns");
        }
        for (at, (bytes, (type_, oid))) in bind.parameters.iter().zip(types).enumerate() {
            let binary = is_binary(&bind.parameter_format_codes, at);
            portal.values.push(
                bytes
                    .as_ref()
                    .map_or(Ok(Value::Null), |bytes| type_.receive(oid, binary, bytes))?,
            );
        }
        portal.formats = bind.result_column_format_codes;
        self.keep_portal(bind.portal_name.unwrap_or_default(), portal)?;
        self.outbox.say(BindComplete::new())
    }

    fn describe(&mut self, describe: Describe) -> Result<()> {
        let name = describe.name.unwrap_or_default();
        if describe.target_type == TARGET_TYPE_BYTE_STATEMENT {
            let portal = self.portal(self.statement(&name)?)?;
            let outputs = self.outputs(&portal)?;
            self.outbox.say(ParameterDescription::new(
                portal.parameters().into_iter().map(|(_, oid)| oid).collect(),
            ))?;
            return self.outbox.describe(outputs.as_deref(), &[]);
        }
        let portal = self.portals.get(&name).ok_or_else(|| execute::no_portal(&name))?;
        let outputs = self.outputs(portal)?;
        self.outbox.describe(outputs.as_deref(), &portal.formats)
    }
}

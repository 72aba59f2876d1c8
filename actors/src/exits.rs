//! Exits: a site's own code, which the system calls at fixed points.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use downey_config::Name;

use crate::abend::AbendExit;
use crate::console::{CommandAuthorisation, OperatorExit};
use crate::desk::{ConversationEnd, SignOn};
use crate::input::InputEdit;
use crate::lterm::DestinationCreation;
use crate::queue::FastPathExit;
use crate::security::TransactionAuthorisation;
use crate::session::Logon;

/// The exits of an application. Where it has none, the default applies. An exit runs on the thread
/// of its caller, so it must be quick and must not block.
#[derive(Clone, Default)]
#[must_use]
pub struct Exits {
    pub(crate) input_edits: BTreeMap<Name, Arc<dyn InputEdit>>,
    pub(crate) destination_creation: Option<Arc<dyn DestinationCreation>>,
    pub(crate) command_authorisation: Option<Arc<dyn CommandAuthorisation>>,
    pub(crate) transaction_authorisation: Option<Arc<dyn TransactionAuthorisation>>,
    /// The type-2 exit, and the type-1 exit.
    pub(crate) operators: [Option<Arc<dyn OperatorExit>>; 2],
    pub(crate) abend: Option<Arc<dyn AbendExit>>,
    pub(crate) fast_path: Option<Arc<dyn FastPathExit>>,
    pub(crate) msc: Option<Arc<dyn crate::msc::MscRouting>>,
    pub(crate) logon: Option<Arc<dyn Logon>>,
    pub(crate) sign_on: Option<Arc<dyn SignOn>>,
    pub(crate) conversation_end: Option<Arc<dyn ConversationEnd>>,
}

impl Exits {
    /// Adds the exit that `TRANSACT EDIT=(,name)` names.
    ///
    /// # Panics
    /// If `name` is not a valid name.
    pub fn input_edit(mut self, name: &str, exit: impl InputEdit) -> Self {
        self.input_edits.insert(Name::new(name), Arc::new(exit));
        self
    }

    /// Sets the exit that decides whether output to an unknown name makes an LTERM.
    pub fn destination_creation(self, exit: impl DestinationCreation) -> Self {
        Self { destination_creation: Some(Arc::new(exit)), ..self }
    }

    /// Sets the exit that admits terminals which no source defines.
    pub fn logon(self, exit: impl Logon) -> Self {
        Self { logon: Some(Arc::new(exit)), ..self }
    }

    /// Sets the exit that admits users, and picks their descriptors.
    pub fn sign_on(self, exit: impl SignOn) -> Self {
        Self { sign_on: Some(Arc::new(exit)), ..self }
    }

    /// Sets the exit that sees each conversation which its program did not end.
    pub fn conversation_end(self, exit: impl ConversationEnd) -> Self {
        Self { conversation_end: Some(Arc::new(exit)), ..self }
    }

    /// Sets the exit that has the last word on each command.
    pub fn command_authorisation(self, exit: impl CommandAuthorisation) -> Self {
        Self { command_authorisation: Some(Arc::new(exit)), ..self }
    }

    /// Sets the exit that may refuse a user a transaction which the profiles allow.
    pub fn transaction_authorisation(self, exit: impl TransactionAuthorisation) -> Self {
        Self { transaction_authorisation: Some(Arc::new(exit)), ..self }
    }

    /// Sets the exit that sees system messages, and the type-1 commands of all but `CMD`.
    pub fn operator(mut self, exit: impl OperatorExit) -> Self {
        self.operators[0] = Some(Arc::new(exit));
        self
    }

    /// Sets a second such exit. It runs after the first, and sees no program's or schedule's command.
    pub fn type_1_operator(mut self, exit: impl OperatorExit) -> Self {
        self.operators[1] = Some(Arc::new(exit));
        self
    }

    /// Sets the exit that decides what becomes of a message that abends.
    pub fn abend(self, exit: impl AbendExit) -> Self {
        Self { abend: Some(Arc::new(exit)), ..self }
    }

    /// Sets the exit that routes messages between systems.
    pub fn msc_routing(self, exit: impl crate::msc::MscRouting) -> Self {
        Self { msc: Some(Arc::new(exit)), ..self }
    }

    /// Sets the exit that routes the input of Fast Path codes.
    pub fn fast_path(self, exit: impl FastPathExit) -> Self {
        Self { fast_path: Some(Arc::new(exit)), ..self }
    }

    /// Adds the exits of `other`, which replace those for the same points.
    #[doc(hidden)]
    pub fn extend(&mut self, other: Self) {
        self.input_edits.extend(other.input_edits);
        self.destination_creation = other.destination_creation.or(self.destination_creation.take());
        self.command_authorisation =
            other.command_authorisation.or(self.command_authorisation.take());
        self.transaction_authorisation =
            other.transaction_authorisation.or(self.transaction_authorisation.take());
        for (own, others) in self.operators.iter_mut().zip(other.operators) {
            *own = others.or(own.take());
        }
        self.abend = other.abend.or(self.abend.take());
        self.fast_path = other.fast_path.or(self.fast_path.take());
        self.msc = other.msc.or(self.msc.take());
        self.logon = other.logon.or(self.logon.take());
        self.sign_on = other.sign_on.or(self.sign_on.take());
        self.conversation_end = other.conversation_end.or(self.conversation_end.take());
    }
}

/// Calls an exit. Its panic must not end the caller, which would meet the same case when restarted.
pub(crate) fn guarded<T>(exit: &str, call: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(call)).map_err(|_| {
        tracing::warn!("the {exit} exit panicked");
        format!("the {exit} exit panicked")
    })
}

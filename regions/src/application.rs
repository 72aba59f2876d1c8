//! An application: programs, their transactions and their databases, declared in Rust.

mod transaction;

use std::collections::BTreeMap;
use std::sync::Arc;

use downey_actors::Exits;
use downey_actors::effects::Destinations;
use downey_config::{
    self as config, DatabasePcb, Dbd, Definitions, Name, Organisation, Procopt, Psb,
};
pub use transaction::Transaction;

use crate::child::guest;
use crate::child::protocol::Offer;
use crate::typed::{Host, IntoProgram, JobHost, JsonCheck, Segment, Shape, compare};
use crate::{ImsProgram, Programs};

/// Programs, and whatever they need that no stage-1, DBD or PSB source defines.
///
/// # Panics
/// The methods panic on a mistake in the calling code: a name that is not one to eight of A-Z,
/// 0-9, `@`, `#` and `$`, or one that is given to two things.
#[derive(Clone, Default)]
#[must_use]
pub struct Application {
    /// Each comes after its parent.
    declared_segments: Vec<&'static Shape>,
    source_segments: Vec<&'static Shape>,
    programs: BTreeMap<Name, Code>,
    transactions: BTreeMap<Name, config::Transaction>,
    lterms: Vec<Name>,
    exits: Exits,
    destinations: Destinations,
    batch_programs: Vec<Name>,
}

/// What runs under one program name.
#[derive(Clone)]
struct Code {
    instance: Arc<dyn Fn() -> Box<dyn ImsProgram> + Send + Sync>,
    check_json: Option<JsonCheck>,
    /// Whether its APPLCTN and PSB are declared here rather than in source.
    declared: bool,
}

impl Application {
    /// An application with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Declares a segment type, with its ancestors and its database. Every program that
    /// [`transaction`](Self::transaction) declares may read and change it.
    #[track_caller]
    pub fn segment<S: Segment>(mut self) -> Self {
        self.declare(S::SHAPE);
        self
    }

    /// Like [`segment`](Self::segment), for a type whose DBD comes from source. The system does not
    /// start if the two disagree.
    pub fn source_segment<S: Segment>(mut self) -> Self {
        self.source_segments.push(S::SHAPE);
        self
    }

    /// Declares a transaction code, and a program and PSB of the same name that run `handler`.
    /// `transaction` is the code, or a [`Transaction`] with options.
    #[track_caller]
    pub fn transaction<Signature>(
        mut self,
        transaction: impl Into<Transaction>,
        handler: impl IntoProgram<Signature>,
    ) -> Self {
        let Transaction(transaction) = transaction.into();
        self.add_program(transaction.code, Code { declared: true, ..Code::typed(handler) });
        self.add_transaction(transaction);
        self
    }

    /// Declares a batch program, for `downey run`, and a PSB of the same name. `handler` gets the
    /// job's parameters as its message, and its reply is printed.
    #[track_caller]
    pub fn batch<Signature>(mut self, program: &str, handler: impl IntoProgram<Signature>) -> Self {
        let instance =
            Arc::new(move || Box::new(JobHost(handler.instance())) as Box<dyn ImsProgram>);
        self.add_program(name(program), Code { instance, check_json: None, declared: true });
        self.batch_programs.push(name(program));
        self
    }

    /// Declares one more code for a program that has been declared, here or in source.
    #[track_caller]
    pub fn code(mut self, transaction: impl Into<Transaction>, program: &str) -> Self {
        self.add_transaction(config::Transaction {
            program: name(program),
            ..transaction.into().0
        });
        self
    }

    /// Declares a logical terminal, to which programs can send messages.
    #[track_caller]
    pub fn lterm(mut self, lterm: &str) -> Self {
        self.lterms.push(name(lterm));
        self
    }

    /// Registers [exits](crate::exits), which replace those for the same points.
    pub fn exits(mut self, exits: Exits) -> Self {
        self.exits.extend(exits);
        self
    }

    /// Declares a destination of outside calls, and who makes them: [`Http`](crate::Http), or a
    /// [`Caller`](crate::Caller) of your own. The setting `effects.http` overrides it.
    #[track_caller]
    pub fn destination(mut self, destination: &str, caller: impl crate::Caller) -> Self {
        let earlier = self.destinations.callers.insert(name(destination), Arc::new(caller));
        assert!(
            earlier.is_none(),
            "the application has two destinations {destination}: rename one"
        );
        self
    }

    /// Declares a destination of synchronous callouts, whose clients wait over HTTP.
    #[track_caller]
    pub fn callout(mut self, destination: &str) -> Self {
        self.destinations.callouts.insert(name(destination));
        self
    }

    /// Supplies the code of a program whose PSB and transactions come from source.
    #[track_caller]
    pub fn program<Signature>(
        mut self,
        program: &str,
        handler: impl IntoProgram<Signature>,
    ) -> Self {
        self.add_program(name(program), Code::typed(handler));
        self
    }

    /// Like [`program`](Self::program), for one that makes its own IMS calls.
    #[track_caller]
    pub fn ims_program<P: ImsProgram + 'static>(
        mut self,
        program: &str,
        instance: impl Fn() -> P + Send + Sync + 'static,
    ) -> Self {
        let instance = Arc::new(move || Box::new(instance()) as Box<dyn ImsProgram>);
        self.add_program(name(program), Code { instance, check_json: None, declared: false });
        self
    }

    /// Adds all of another application. The two may declare the same segment types.
    #[track_caller]
    pub fn merge(mut self, other: Self) -> Self {
        for shape in other.declared_segments {
            self.declare(shape);
        }
        for (name, code) in other.programs {
            self.add_program(name, code);
        }
        for transaction in other.transactions.into_values() {
            self.add_transaction(transaction);
        }
        self.source_segments.extend(other.source_segments);
        self.lterms.extend(other.lterms);
        self.exits.extend(other.exits);
        self.destinations.extend(other.destinations);
        self.batch_programs.extend(other.batch_programs);
        self
    }

    /// What it declares, for [`Reader::declared`](downey_config::Reader::declared).
    #[doc(hidden)]
    pub fn definitions(&self) -> Definitions {
        let mut definitions =
            Definitions { transactions: self.transactions.clone(), ..Definitions::default() };
        for root in self.declared_segments.iter().filter(|shape| shape.parent.is_none()) {
            let organisation =
                if root.is_unique() { Organisation::Hidam } else { Organisation::Hdam };
            let mut dbd = Dbd::new(root.database, organisation, Vec::new());
            self.add_subtree(root, None, &mut dbd);
            definitions.dbds.insert(dbd.name, Arc::new(dbd));
        }
        let segments = || self.declared_segments.iter().chain(&self.source_segments);
        for (&name, _) in self.programs.iter().filter(|(_, code)| code.declared) {
            let program = config::Program {
                batch: self.batch_programs.contains(&name),
                parallel: true,
                fast_path: self.transactions.get(&name).and_then(|code| code.fast_path),
                ..config::Program::new(name)
            };
            definitions.programs.insert(name, program);
            let psb = full_view(name, segments().map(|shape| shape.database));
            definitions.psbs.insert(name, Arc::new(psb));
        }
        let lterms = self.lterms.iter().map(|&name| (name, config::Lterm::new(name)));
        definitions.lterms = lterms.collect();
        definitions
    }

    /// Its programs, for a system with these checked definitions.
    ///
    /// # Errors
    /// A line for each segment type that disagrees with its DBD.
    #[doc(hidden)]
    pub fn programs(&self, definitions: &Definitions) -> Result<Programs, String> {
        // A binary may carry programs that this system does not define, nor their databases.
        let shapes = self.source_segments.clone();
        let vet = move |definitions: &Definitions| {
            let disagreement =
                |shape: &&Shape| compare(shape, definitions.dbds.get(&shape.database)?).err();
            let problems: Vec<_> = shapes.iter().filter_map(disagreement).collect();
            if problems.is_empty() { Ok(()) } else { Err(problems.join("\n")) }
        };
        vet(definitions)?;
        let mut programs = Programs::default();
        programs.hooks.vets.push(Arc::new(vet));
        programs.add_exits(self.exits.clone());
        programs.destinations = self.destinations.clone();
        for (&name, code) in &self.programs {
            let instance = code.instance.clone();
            programs.add(name, move || instance());
            if let Some(check) = self.json_check(name) {
                programs.hooks.json_checks.insert(name, Arc::new(check));
            }
        }
        let takes_json = !programs.hooks.json_checks.is_empty();
        for transaction in definitions.transactions.values().take_while(|_| takes_json) {
            if let Some(check) = self.json_check(transaction.program) {
                programs.check_json(transaction.code, check);
            }
        }
        Ok(programs)
    }

    /// Makes this process a child of the region that started it, and runs these programs for it.
    #[doc(hidden)]
    pub async fn host(&self) -> std::io::Result<()> {
        let programs = self.programs(&Definitions::default()).map_err(std::io::Error::other)?;
        let offers = self.programs.iter();
        let offers =
            offers.map(|(&program, code)| Offer { program, takes_json: code.check_json.is_some() });
        guest::serve(&programs, offers.collect()).await
    }

    pub(crate) fn json_check(&self, program: Name) -> Option<JsonCheck> {
        self.programs.get(&program)?.check_json
    }

    #[track_caller]
    fn declare(&mut self, shape: &'static Shape) {
        if let Some(parent) = shape.parent {
            self.declare(parent);
        }
        let Shape { type_name, name, database, .. } = *shape;
        for known in self.declared_segments.iter().filter(|known| known.database == database) {
            if **known == *shape {
                return;
            }
            let other = known.type_name;
            assert!(
                known.name != name,
                "{other} and {type_name} are both segment {name} of database {database}: \
                 give one another #[segment(name = ..)]"
            );
            assert!(
                shape.parent.is_some(),
                "{other} and {type_name} are both roots of database {database}: \
                 give one a parent, or another #[segment(database = ..)]"
            );
        }
        self.declared_segments.push(shape);
    }

    fn add_subtree(&self, shape: &Shape, parent: Option<usize>, dbd: &mut Dbd) {
        let index = dbd.segments.len();
        dbd.segments.push(shape.declaration(parent));
        for child in self.declared_segments.iter().filter(|it| it.parent == Some(shape)) {
            self.add_subtree(child, Some(index), dbd);
        }
    }

    #[track_caller]
    fn add_program(&mut self, name: Name, code: Code) {
        let earlier = self.programs.insert(name, code);
        assert!(earlier.is_none(), "the application has two programs named {name}: rename one");
    }

    #[track_caller]
    fn add_transaction(&mut self, transaction: config::Transaction) {
        let code = transaction.code;
        let earlier = self.transactions.insert(code, transaction);
        assert!(earlier.is_none(), "the application has two transactions {code}: rename one");
    }
}

impl Code {
    fn typed<Signature, H: IntoProgram<Signature>>(handler: H) -> Self {
        Self {
            instance: Arc::new(move || Box::new(Host::new(handler.instance()))),
            check_json: Host::<H::Program>::json_check(),
            declared: false,
        }
    }
}

/// A PSB with every right to every segment of `databases`, each on a PCB named as its DBD is.
pub(crate) fn full_view(name: Name, databases: impl Iterator<Item = Name>) -> Psb {
    let mut databases: Vec<_> = databases.collect();
    databases.sort();
    databases.dedup();
    let pcb = |dbd| DatabasePcb { name: Some(dbd), ..DatabasePcb::new(dbd, Procopt(*b"AP  ")) };
    let databases = databases.into_iter().map(pcb).collect();
    Psb { batch_io_pcb: true, ..Psb::new(name, databases) }
}

#[track_caller]
pub(crate) fn name(text: &str) -> Name {
    match text.parse() {
        Ok(name) => name,
        Err(error) => panic!("{error}"),
    }
}

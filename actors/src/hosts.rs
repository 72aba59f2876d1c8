//! Binaries whose programs run in child processes, as the console sees them.

use std::pin::Pin;

use downey_config::Name;

use crate::Hub;
use crate::scheduler::Hint;

/// The hosts of a system. The regions implement it.
pub trait Hosts: Send + Sync {
    /// Each host, with the build that is in force.
    fn list(&self) -> Vec<HostFacts>;

    /// Whether `program` takes JSON, if a host has it.
    fn takes_json(&self, program: Name) -> Option<bool>;

    /// Loads each host's file again, and has later messages run in those builds. It changes all or
    /// none, and refuses a build that has lost a program for which `is_needed` holds.
    fn refresh<'a>(
        &'a self,
        is_needed: &'a dyn Fn(Name) -> bool,
    ) -> Pin<Box<dyn Future<Output = Result<(), String>> + 'a>>;
}

/// One host.
pub struct HostFacts {
    /// Where its programs are.
    pub path: String,
    /// Their names.
    pub programs: Vec<Name>,
    /// How many builds it has had since the system started.
    pub builds: u32,
    /// The process ids of its children that have no work.
    pub idle: Vec<u32>,
}

impl Hub {
    /// Whether the program of `code` takes JSON, if a host has it. Only the host's build can then
    /// say which JSON.
    pub(crate) fn hosted_takes_json(&self, code: Name) -> Option<bool> {
        self.hosts.as_ref()?.takes_json(self.queues.get(&code)?.definition.program)
    }

    /// Puts the hosts' new builds in force, with any programs that they add.
    pub(crate) async fn refresh_hosts(&self) -> Result<(), String> {
        let Some(hosts) = &self.hosts else {
            let remedy = "Set regions.host to run them in child processes, or restart the system";
            return Err(format!("RGN002 the programs are part of the server's binary. {remedy}."));
        };
        hosts.refresh(&|name| self.programs.contains_key(&name)).await?;
        let mut installed = Vec::clone(&self.installed_programs);
        for name in hosts.list().into_iter().flat_map(|host| host.programs) {
            if !installed.contains(&name) {
                installed.push(name);
                self.programs.get(&name).iter().for_each(|it| it.installed.publish(true));
            }
        }
        if installed.len() > self.installed_programs.len() {
            self.installed_programs.publish(installed);
            for queue in self.queues.made() {
                self.scheduler.tell(Hint::Queue(queue.definition.code));
            }
            if let Err(error) = self.staff_fast_path().await {
                tracing::warn!("a new Fast Path program may lack its regions: {error}");
            }
        }
        Ok(())
    }
}

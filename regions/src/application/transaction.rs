//! A transaction code, declared in Rust.

use std::time::Duration;

use downey_config as config;

use super::name;

/// A transaction code and how it is scheduled. By default it runs in as many regions as have work
/// for it, in class 1 at priority 1; each message commits by itself, and keeps its letter case.
#[derive(Debug, Clone)]
#[must_use]
pub struct Transaction(pub(super) config::Transaction);

impl Transaction {
    /// A code with the defaults.
    ///
    /// # Panics
    /// If `code` is not a valid name.
    #[track_caller]
    pub fn new(code: &str) -> Self {
        let code = name(code);
        Self(config::Transaction {
            parallel_limit: Some(0),
            single_mode: true,
            upper_case: false,
            ..config::Transaction::new(code, code)
        })
    }

    /// The class of regions that may run it, from 1 to 999.
    pub fn class(mut self, class: u16) -> Self {
        self.0.class = class;
        self
    }

    /// Its priority within the class, from 1 to 14; the highest goes first.
    pub fn priority(mut self, priority: u8) -> Self {
        if self.0.limit_count == u16::MAX {
            self.0.limit_priority = priority;
        }
        self.0.normal_priority = priority;
        self
    }

    /// Its priority from when `queued` messages are waiting until none is.
    pub fn limit_priority(mut self, priority: u8, queued: u16) -> Self {
        (self.0.limit_priority, self.0.limit_count) = (priority, queued);
        self
    }

    /// `PARLIM`: another region joins when more than `queued` messages wait for each running one.
    pub fn parallel_limit(mut self, queued: u16) -> Self {
        self.0.parallel_limit = Some(queued);
        self
    }

    /// `MAXRGN`: the most regions that run it at once.
    pub fn max_regions(mut self, regions: u16) -> Self {
        self.0.max_regions = regions;
        self
    }

    /// `SERIAL=YES`: one message at a time, strictly in order of arrival.
    pub fn serial(mut self) -> Self {
        (self.0.serial, self.0.parallel_limit) = (true, None);
        self
    }

    /// `INQUIRY=YES`: the program may not change a database.
    pub fn inquiry(mut self) -> Self {
        self.0.inquiry = true;
        self
    }

    /// `SPA`: it [converses](crate::Unit::converse), with a scratchpad of 16 to 32,767 bytes, of
    /// which 14 are the system's.
    pub fn conversational(mut self, spa_bytes: u16) -> Self {
        self.0.spa_bytes = Some(spa_bytes);
        self
    }

    /// `MSGTYPE=RESPONSE`: a named terminal can enter nothing more until it has had the reply.
    pub fn response_mode(mut self) -> Self {
        self.0.response_mode = true;
        self
    }

    /// `EDIT=(,name)`: the [input edit exit](crate::exits::InputEdit) of this name sees its input.
    #[track_caller]
    pub fn input_edit(mut self, exit: &str) -> Self {
        self.0.input_edit = Some(name(exit));
        self
    }

    /// `WFI`: the program keeps its region while it waits for input.
    pub fn wait_for_input(mut self) -> Self {
        self.0.wait_for_input = true;
        self
    }

    /// `PROCLIM`: after this many messages, the region is offered to other work.
    pub fn processing_limit(mut self, messages: u16) -> Self {
        self.0.processing_limit = (messages < u16::MAX).then_some(messages);
        self
    }

    /// `FPATH=YES`: its input skips the queue and the scheduler, and runs in IFP regions that wait
    /// for nothing else.
    pub fn fast_path(mut self) -> Self {
        (self.0.fast_path, self.0.multi_segment) = (Some(30_720), false);
        self
    }

    /// `EXPRTIME`: a message that has waited longer than this, rounded up to seconds, is dropped.
    pub fn expiry(mut self, age: Duration) -> Self {
        let seconds = age.as_nanos().div_ceil(1_000_000_000).max(1);
        self.0.expiry_seconds = seconds.try_into().unwrap_or(u32::MAX);
        self
    }
}

impl From<&str> for Transaction {
    #[track_caller]
    fn from(code: &str) -> Self {
        Self::new(code)
    }
}

#[cfg(test)]
mod tests {
    use downey_config::{Depth, Source, read_sources};

    use super::*;

    #[test]
    fn each_method_means_what_its_keyword_does() {
        let code = || Transaction::new("T");
        for (declared, keywords) in [
            (code().class(7).max_regions(3), "MSGTYPE=(,,7),MAXRGN=3,PARLIM=0"),
            (code().priority(5).parallel_limit(4), "PRTY=(5,5),PARLIM=4"),
            (code().limit_priority(9, 20).priority(2), "PRTY=(2,9,20),PARLIM=0"),
            (code().serial().inquiry(), "SERIAL=YES,INQUIRY=YES"),
            (code().conversational(40), "SPA=40,PARLIM=0"),
            (code().response_mode(), "MSGTYPE=(,RESPONSE),PARLIM=0"),
            (code().wait_for_input().processing_limit(8), "WFI,PROCLIM=8,PARLIM=0"),
            (code().expiry(Duration::from_millis(1001)), "EXPRTIME=2,PARLIM=0"),
        ] {
            let text = format!(
                " APPLCTN PSB=T,SCHDTYP=PARALLEL\n TRANSACT CODE=T,MODE=SNGL,EDIT=ULC,{keywords}"
            );
            let report = read_sources(&[Source::new("stage1", text)], Depth::SyntaxOnly);
            assert_eq!(report.definitions.transactions[&name("T")], declared.0, "{keywords}");
        }
    }
}

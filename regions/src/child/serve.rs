//! The region's side of one scheduling in a child: it makes the child's calls.

use std::sync::Arc;

use bincode::Encode;
use downey_config::{Dbd, Name};
use downey_dli::{Function, Status};

use super::outline::Outline;
use super::process::Process;
use super::protocol::{self, Code, Ending, Request, Run};
use super::views;
use crate::ims::{Facts, Session};
use crate::{Abend, Pcb};

/// The child died, or can no longer be trusted.
pub(super) struct Lost {
    pub cause: String,
    pub has_called: bool,
}

/// Has `process` run `program`, and gives what the program returned.
pub(super) async fn run(
    process: &mut Process,
    program: Name,
    session: &mut Session,
) -> Result<Result<(), Abend>, Lost> {
    let outline = outline_if_new(process, program, session);
    let run = Run { program, outline, parameters: session.parameters().into() };
    protocol::encode(run, &mut process.said);
    let Process { channel, heard, said, .. } = process;
    let (mut has_called, mut area) = (false, Vec::new());
    loop {
        let lost = |cause: String| Lost { cause, has_called };
        channel.send(said).map_err(|error| lost(error.to_string()))?;
        channel.receive(heard).await.map_err(|error| match error.kind() {
            std::io::ErrorKind::UnexpectedEof => lost("its process ended".into()),
            _ => lost(error.to_string()),
        })?;
        let mut request = protocol::decode(heard);
        while let Some((pcb, function, given, next)) = request.as_ref().ok().and_then(held_back) {
            given.clone_into(&mut area);
            // The session remembers an abend, and fails the next call or the commit with it.
            let status = session.call(pcb, function, &[], &mut area).await;
            if status.is_ok_and(|status| status != Status::OK) {
                return Err(lost("its process did not wait for a call that was refused".into()));
            }
            request = protocol::decode(next);
        }
        match request {
            Ok(Request::End(outcome)) => return Ok(outcome.map_err(Ending::into_abend)),
            Ok(Request::Last(outcome)) => {
                process.end();
                return Ok(outcome.map_err(Ending::into_abend));
            }
            Err(_) => {
                let cause = "its process made a call that this server does not know; build the \
                             server and the application with the same release";
                return Err(lost(cause.into()));
            }
            Ok(request) => answer(request, session, &mut area, said).await,
        }
        has_called = true;
        // A child that answers at once never makes this task wait, and it must stay stoppable.
        tokio::task::consume_budget().await;
    }
}

/// The call that comes before the request proper, with its I/O area, and that request's frame.
fn held_back<'f>(request: &Request<'f>) -> Option<(Pcb, Function, &'f [u8], &'f [u8])> {
    match *request {
        Request::Replaced(pcb, segment, next) => Some((pcb, Function::Repl, segment, next)),
        Request::Replied(area, next) => Some((Pcb::Io, Function::Isrt, area, next)),
        _ => None,
    }
}

fn outline_if_new(process: &mut Process, program: Name, session: &Session) -> Option<Outline> {
    let (psb, dbds) = session.definitions();
    let is_known = process.described.get(&program).is_some_and(|(known, known_dbds)| {
        let same = |(known, dbd): (&Arc<Dbd>, &Arc<Dbd>)| Arc::ptr_eq(known, dbd);
        Arc::ptr_eq(known, psb) && known_dbds.iter().zip(dbds.clone()).all(same)
    });
    (!is_known).then(|| {
        let dbds: Vec<_> = dbds.cloned().collect();
        let outline = Outline::new(psb, &dbds);
        process.described.insert(program, (psb.clone(), dbds));
        outline
    })
}

pub(super) fn put<T: Encode>(outcome: Result<T, Abend>, frame: &mut Vec<u8>) {
    protocol::encode(outcome.map_err(Ending::from), frame);
}

fn code(status: Status) -> Code {
    status.0
}

async fn answer(request: Request<'_>, ims: &mut Session, area: &mut Vec<u8>, out: &mut Vec<u8>) {
    let mut fill = |bytes: &[u8]| bytes.clone_into(area);
    match request {
        Request::End(_) | Request::Last(_) | Request::Replaced(..) | Request::Replied(..) => {
            unreachable!("these have no answer")
        }
        Request::Surroundings { with_views } => {
            protocol::encode(views::surroundings(ims, with_views), out)
        }
        Request::CallWithMasks(target, function, parameters, given) => {
            views::call(ims, (target, function, &parameters), (given, area), out).await;
        }
        Request::Call(pcb, function, ssas, given) => {
            fill(given);
            let status = ims.call_by_code(pcb, function, &ssas, area).await;
            put(status.map(|status| (status.0, &*area, ims.returned_areas())), out);
        }
        Request::CallByAib(aib, function, ssas, given) => {
            fill(given);
            let mut aib = aib.to_vec();
            let code = ims.call_by_aib(&mut aib, function, &ssas, area).await;
            put(code.map(|code| (code, aib, &*area, ims.returned_areas())), out);
        }
        Request::Pcb(name) => put(Ok(ims.pcb(name)), out),
        Request::PcbList => put(Ok(ims.pcb_list()), out),
        Request::Mask(pcb) => put(Ok(ims.mask(pcb)), out),
        Request::Checkpoint => put(ims.checkpoint().await, out),
        Request::NextMessage => {
            put(ims.next_message().await.map(|input| input.as_ref().map(Facts::of)), out);
        }
        Request::Reject => {
            ims.reject();
            put(Ok(()), out);
        }
        Request::RetryLater(delay) => put(ims.retry_later(delay), out),
        Request::RollBack => {
            ims.roll_back();
            put(Ok(()), out);
        }
        Request::Reply(segment) => put(ims.reply(segment).map(code), out),
        Request::Send(to, segments) => put(ims.send(to, &segments).map(code), out),
        Request::SendAt(due, to, segments) => put(ims.send_at(due, to, &segments).map(code), out),
        Request::Now => put(Ok(ims.now()), out),
        Request::CallOutside(to, call, reply_to) => {
            put(ims.call_outside(to, &call, reply_to).map(code), out);
        }
        Request::Callout(to, request, timeout, room) => {
            fill(&[]);
            let codes = ims.callout(to, request, timeout, (area, room)).await;
            put(codes.map(|codes| (codes, &*area)), out);
        }
        Request::ReceiveCallout(room) => {
            fill(&[]);
            let codes = ims.receive_callout((area, room));
            put(Ok((codes, &*area)), out);
        }
        Request::Spa => put(Ok(ims.spa()), out),
        Request::KeepSpa(next, spa) => put(Ok(ims.keep_spa(next, spa).0), out),
        Request::PassSpa(next, spa) => put(Ok(ims.pass_spa(next, spa).0), out),
        Request::ChangeWithOptions(pcb, to, options, feedback) => {
            fill(feedback);
            let status = ims.change_with_options(pcb, to, options, area);
            put(status.map(|status| (status.0, &*area)), out);
        }
        Request::SetOptions(options, text_units, feedback) => {
            fill(text_units);
            let mut feedback = feedback.to_vec();
            let status = ims.set_options(options, area, &mut feedback);
            put(status.map(|status| (status.0, &*area, feedback)), out);
        }
        Request::PrintFile(to, options, text) => {
            put(ims.print_file(to, options, text).map(code), out);
        }
        Request::SetReturnCode(code) => {
            ims.set_return_code(code);
            put(Ok(()), out);
        }
        Request::Print(line) => put(ims.print(line), out),
        Request::Restart(id) => put(ims.restart(id).await, out),
        Request::SymbolicCheckpoint(id, areas) => {
            put(ims.symbolic_checkpoint(id, &areas).await.map(code), out);
        }
        Request::Command(text) => put(ims.command(text).await, out),
        Request::OperatorMessage(token, waits) => {
            put(ims.operator_message(token, waits).await, out)
        }
        Request::Sql(subsystem, statement, values) => {
            put(Box::pin(ims.sql(subsystem, statement, &values)).await, out);
        }
        Request::File(dd) => put(Ok(ims.file(dd).filter(|path| path.to_str().is_some())), out),
        Request::WasInterrupted => put(Ok(ims.was_interrupted()), out),
        Request::Mark => put(Ok(ims.mark()), out),
        Request::Unmark(point, undo) => put(Ok(ims.unmark(point, undo)), out),
    }
}

//! `/TEST MFS`: one session tries the formats in `defs/` before an online change puts them in force.

use std::sync::Arc;

use downey_config::mfs::Formats;

use crate::Hub;
use crate::message::{Answer, clock_time};

pub(super) fn are_asked_for(text: &str) -> bool {
    let text = text.split('.').next().unwrap_or_default().to_ascii_uppercase();
    matches!(text.split_ascii_whitespace().collect::<Vec<_>>()[..], ["/TES" | "/TEST", "MFS"])
}

/// Reads `defs/` into `formats`, and gives the command's answer. What `defs/` lacks comes from the
/// formats in force.
pub(super) async fn take(hub: &Hub, formats: &mut Option<Arc<Formats>>) -> Answer {
    let _turn = hub.desks.reading_formats.lock().await;
    let (source, in_force) = (hub.definitions.provenance.clone(), hub.definitions.formats.clone());
    let read = move || {
        let report = source.read_again();
        if report.has_errors() {
            return None;
        }
        let (staged, mut all) = (&report.definitions.formats, Formats::clone(&in_force));
        all.formats.extend(staged.formats.clone());
        all.inputs.extend(staged.inputs.clone());
        all.outputs.extend(staged.outputs.clone());
        all.tables.extend(staged.tables.clone());
        Some(Arc::new(all))
    };
    let Some(read) = hub.env().off_thread(read).await else {
        // The errors quote source, which a terminal's user need not be allowed to see.
        let text = "CMD008 defs/ has errors, which downey check shows. Nothing was changed.";
        return Answer::Rejected([text].iter().collect());
    };
    *formats = Some(read);
    let text = format!("DFS058I {} TEST COMMAND COMPLETED", clock_time(hub.env().now()));
    Answer::Reply([text].iter().collect())
}

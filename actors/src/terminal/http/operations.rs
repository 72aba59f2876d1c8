//! IMS's Operations REST routes. Each builds a command from its query, and enters it.
//!
//! Invariant: a parameter's value holds only the characters of names, numbers and lists, so it can
//! never close its parentheses or start another keyword.

use std::collections::BTreeMap;

use actix_web::http::{Method, StatusCode};
use actix_web::{HttpRequest, HttpResponse, web};
use downey_wire::http::CommandReply;
use serde_json::{Map, Value, json};

use super::commands::{checked_route, issuer};
use super::failure::Failure;
use super::request;
use super::routes::{Response, Shared};
use crate::Hub;
use crate::console::csl::sci::OM_NAME;
use crate::console::report::{gist, rc};
use crate::console::{Request, Source, imsout};
use crate::message::excerpt;

const TRANSACTION_ATTRIBUTES: &str = "aocmd cmtmode conv cpri dclwa dirroute editrtn edituc emhbsz \
    exprtime fp inq lct lock lpri maxrgn msgtype msname npri parlim pgm plct plcttime recover \
    remote resp segno segsz serial sidl sidr spasz spatrunc transtat wfi";
const PROGRAM_ATTRIBUTES: &str = "bmptype dopt fp gpsb lang lock resident schdtype transtat";
/// Filters on a transaction's definition, each with the key of the rows that it tests.
const DEFINITION_FILTERS: [(&str, &str); 4] =
    [("conv", "conv"), ("fp", "fp"), ("remote", "rmt"), ("resp", "resp")];

pub(super) fn configure(config: &mut web::ServiceConfig) {
    config.route("/ims/api/v1/{plex}/{resource:.+}", web::to(operate));
}

/// The parameters that have not been used yet.
pub(super) struct Parameters(BTreeMap<String, String>);

impl Parameters {
    pub fn of(request: &HttpRequest) -> Result<Self, Failure> {
        let mut parameters = BTreeMap::<String, String>::new();
        for (name, value) in request::query::<Vec<(String, String)>>(request)? {
            let allowed = |c: char| c.is_ascii_alphanumeric() || "@#$*%".contains(c);
            if !value.split(',').all(|item| !item.is_empty() && item.chars().all(allowed)) {
                let name = excerpt(name.as_bytes(), 32);
                let takes = "names, words or numbers, with commas between";
                return Err(Failure::bad_request(format!("the parameter {name} takes {takes}.")));
            }
            let values = parameters.entry(name).or_default();
            *values += if values.is_empty() { "" } else { "," };
            *values += &value.to_ascii_uppercase();
        }
        Ok(Self(parameters))
    }

    fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    fn needs(&mut self, name: &str) -> Result<String, Failure> {
        self.take(name).ok_or_else(|| Failure::bad_request(format!("give the parameter {name}.")))
    }

    /// ` KEYWORD(value)`, if the parameter is there.
    fn clause(&mut self, name: &str, keyword: &str) -> String {
        self.take(name).map(|value| format!(" {keyword}({value})")).unwrap_or_default()
    }

    /// A clause for each of `names` that is there, under its own name.
    fn clauses(&mut self, names: &str) -> String {
        names.split(' ').map(|name| self.clause(name, &name.to_ascii_uppercase())).collect()
    }

    fn set(&mut self, attributes: &str, class: &str) -> String {
        let set = self.clauses(attributes) + &self.clause(class, "CLASS");
        if set.is_empty() { set } else { format!(" SET({})", set.trim_start().replace(' ', ",")) }
    }

    /// One value of a type-1 command, in which a comma would start another word.
    fn single(&mut self, name: &str) -> Result<Option<String>, Failure> {
        match self.take(name) {
            Some(value) if value.contains(',') => {
                Err(Failure::bad_request(format!("the parameter {name} takes one value.")))
            }
            value => Ok(value),
        }
    }

    fn flag(&mut self, name: &str) -> Result<bool, Failure> {
        match self.take(name).as_deref() {
            Some("TRUE") => Ok(true),
            None | Some("FALSE") => Ok(false),
            Some(_) => {
                Err(Failure::bad_request(format!("the parameter {name} takes true or false.")))
            }
        }
    }
}

fn resource_command(
    method: &Method,
    kind: &str,
    given: &mut Parameters,
) -> Result<String, Failure> {
    let is_transaction = kind == "TRAN";
    let attributes = if is_transaction { TRANSACTION_ATTRIBUTES } else { PROGRAM_ATTRIBUTES };
    if method == Method::GET {
        let name = given.take("name").unwrap_or_else(|| "*".into());
        let mut filters = given.clauses(if is_transaction { "status class" } else { "status" });
        if is_transaction && let Some(comparison) = given.take("qcntcomp") {
            filters += &format!(" QCNT({comparison},{})", given.needs("qcntval")?);
        }
        let show = given.take("attributes").unwrap_or_else(|| "ALL".into());
        return Ok(format!("QUERY {kind} NAME({name}){filters} SHOW({show})"));
    }
    let name = given.needs("name")?;
    let (verb, clauses) = match *method {
        Method::PUT => {
            let scope = Some(given.clauses("scope")).filter(|_| is_transaction);
            let clauses = given.clauses("class start stop option") + &scope.unwrap_or_default();
            ("UPDATE", clauses + &given.set(attributes, "setClass"))
        }
        Method::POST => {
            let model = given.clause("desc", "DESC") + &given.clause("rsc", "RSC");
            let like = if model.is_empty() { model } else { format!(" LIKE({})", model.trim()) };
            ("CREATE", like + &given.set(attributes, "class"))
        }
        _ => ("DELETE", given.clauses("option")),
    };
    Ok(format!("{verb} {kind} NAME({name}){clauses}"))
}

fn start_region(given: &mut Parameters) -> Result<String, Failure> {
    given.flag("local")?;
    let member = given.single("member_name")?.map(|member| format!(" {member}"));
    let job = given.single("job_name")?.map(|job| format!(" JOBNAME {job}"));
    Ok(format!("/START REGION{}{}", member.unwrap_or_default(), job.unwrap_or_default()))
}

fn stop_region(given: &mut Parameters) -> Result<String, Failure> {
    let are_numbers = |list: &str| list.split(',').all(|number| number.parse::<u16>().is_ok());
    let regions = match (given.take("reg_num"), given.single("job_name")?) {
        (Some(list), None) if are_numbers(&list) => match list.matches(',').count() {
            1 => list.replace(',', "-"),
            _ => list,
        },
        (None, Some(job)) => format!("JOBNAME {job}"),
        _ => return Err(Failure::bad_request("give either reg_num, with numbers, or job_name.")),
    };
    let abdump = given.single("abdump")?.map(|code| format!(" ABDUMP {code}"));
    let code = given.single("transaction")?.map(|code| format!(" TRAN {code}"));
    let cancel = if given.flag("cancel")? { " CANCEL" } else { "" };
    let (abdump, code) = (abdump.unwrap_or_default(), code.unwrap_or_default());
    Ok(format!("/STOP REGION {regions}{abdump}{code}{cancel}"))
}

pub(super) fn command(request: &HttpRequest, given: &mut Parameters) -> Result<String, Failure> {
    let method = request.method();
    let takes = |allowed: &str| {
        if allowed.split(", ").any(|allowed| allowed == method.as_str()) {
            return Ok(());
        }
        Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "WRONG_METHOD", format!("use {allowed}.")))
    };
    let any = "GET, PUT, POST, DELETE";
    match request.match_info().query("resource").trim_end_matches('/') {
        "transaction" => takes(any).and_then(|()| resource_command(method, "TRAN", given)),
        "program" => takes(any).and_then(|()| resource_command(method, "PGM", given)),
        "region" => {
            takes("GET").and(given.flag("dc")).and(given.flag("region"))?;
            Ok("/DISPLAY ACTIVE REGION".into())
        }
        "region/start" => takes("PUT").and_then(|()| start_region(given)),
        "region/stop" => takes("PUT").and_then(|()| stop_region(given)),
        _ => {
            let detail = "there is no such resource. Try transaction, program or region.";
            Err(Failure::new(StatusCode::NOT_FOUND, "NO_ROUTE", detail))
        }
    }
}

/// What clients expect of a transaction beyond the columns of `QUERY TRAN`.
fn definition(hub: &Hub, code: &str, waiting: Option<u64>) -> Option<[(&'static str, String); 6]> {
    let queue = hub.queues.get(&code.parse().ok()?)?;
    let (definition, letter) = (&queue.definition, |yes| if yes { "Y" } else { "N" }.to_string());
    let potential = if definition.fast_path.is_some() { "P" } else { "N" };
    Some([
        ("conv", letter(definition.spa_bytes.is_some())),
        ("fp", if queue.is_exclusive() { "E" } else { potential }.into()),
        ("rmt", letter(false)),
        ("resp", letter(definition.response_mode)),
        ("cmtm", if definition.single_mode { "SNGL" } else { "MULT" }.into()),
        ("qcnt", waiting.unwrap_or_else(|| queue.waiting()).to_string()),
    ])
}

async fn operate(hub: Shared, request: HttpRequest) -> Response {
    let mut given = Parameters::of(&request)?;
    let route = given.take("route").iter().flat_map(|it| it.split(',')).map(String::from).collect();
    let text = command(&request, &mut given)?;
    let lists_codes = text.starts_with("QUERY TRAN");
    let filters = DEFINITION_FILTERS.iter().filter(|_| lists_codes);
    let filters: Vec<_> =
        filters.filter_map(|(name, key)| Some((*key, given.take(name)?))).collect();
    if let Some(name) = given.0.keys().next() {
        let name = excerpt(name.as_bytes(), 32);
        return Err(Failure::bad_request(format!("this request takes no parameter {name}.")));
    }
    let (issuer, route) = (issuer(&hub, &request, Source::Rest), checked_route(route)?);
    let answered = hub.issue(Request { text: text.clone(), issuer, route, timeout: None }).await;
    let reply = answered.reply.as_ref().map_err(Clone::clone)?;
    if reply.rc == rc::SYNTAX {
        return Err(Failure::bad_request(format!("{} The command was: {text}", gist(reply))));
    }
    let mut data: Vec<Map<String, Value>> = Vec::new();
    for row in &reply.rows {
        let mut fields: Map<_, _> = (row.iter())
            .map(|(column, value)| {
                (imsout::short_label(column).to_lowercase(), imsout::plain(column, value).into())
            })
            .collect();
        let code = row.get("Trancode").and_then(Value::as_str).filter(|_| lists_codes);
        let waiting = row.get("LQCnt").and_then(Value::as_u64);
        let defined = code.and_then(|code| definition(&hub, code, waiting));
        let passes = |(key, wanted): &(&str, String)| {
            let value = defined.iter().flatten().find(|(its, _)| its == key);
            value.is_none_or(|(_, value)| wanted.split(',').any(|wanted| wanted == value))
        };
        if filters.iter().all(passes) {
            let defined = defined.into_iter().flatten().filter(|_| text.ends_with("SHOW(ALL)"));
            fields.extend(defined.map(|(key, value)| (key.into(), value.into())));
            data.push(fields);
        }
    }
    if data.is_empty() {
        data.push(Map::new());
    }
    let mut messages = json!({ OM_NAME.as_str(): message(&text, reply) });
    let parts = imsout::by_member(&hub, &answered, reply);
    for (member, own) in parts.iter().filter(|(_, own)| parts.len() > 1 && own.rc != 0) {
        messages[member] = message(&text, own);
    }
    Ok(HttpResponse::Ok().json(json!({ "data": data, "messages": messages })))
}

fn message(command: &str, reply: &CommandReply) -> Value {
    let mut message = json!({ "command": command });
    if reply.rc != 0 {
        message["rc"] = format!("{:08X}", reply.rc).into();
        message["rsn"] = format!("{:08X}", imsout::reason(reply)).into();
        message["rsntxt"] = gist(reply).into();
    }
    message
}

//! Golden scripts on the [program](super::program) and the [mock servers](super::mock).
//!
//! | Line                            | What it does                                           |
//! |---------------------------------|--------------------------------------------------------|
//! | `set KEY=VALUE`                 | adds a setting, before the system starts               |
//! | `enter TEXT`, `send TEXT`       | shows the answer now, or at a later `wait`             |
//! | `wait MS`                       | lets time pass; shows answers, requests and `PRINTER`  |
//! | `rows COMMAND`                  | shows a query's rows; `$ID` is then the first one's id |
//! | `take PATH`, `answer TEXT [?…]` | takes a callout, and answers the last one taken        |
//! | `files`, `master`               | shows the print files, or the master terminal          |
//! | `crash`, `restart`, `kill NAME` | cuts the power, shuts down, or ends an actor           |

use std::cell::RefCell;
use std::error::Error;
use std::path::Path;
use std::rc::Rc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use downey_regions::CallResult;
use downey_runtime::simulation::World;
use downey_wire::http::{Client, Response};

use super::mock::Mock;
use crate::fixture::{Plan, Site, describe, entry, pause};

type Shown = Result<String, Box<dyn Error>>;

pub fn run(path: &str) -> std::io::Result<()> {
    let ((lines, to_run), (shown, outputs)) = (channel::<String>(), channel());
    std::thread::spawn(move || {
        World::run_calm(async |world| {
            let (plan, mock) = (super::program::plan(), Mock::start(&world));
            let (site, answers, id) = Default::default();
            let mut story = Story { world, plan, mock, site, answers, id };
            for line in to_run {
                let output =
                    tokio::time::timeout(Duration::from_secs(3600), story.run(&line)).await;
                let output = output.unwrap_or_else(|_| Err("it never ended".into()));
                shown.send(output.map_err(|error| error.to_string())).unwrap();
            }
        });
    });
    goldenscript::run(&mut Remote(lines, outputs), path)
}

struct Remote(Sender<String>, Receiver<Result<String, String>>);

impl goldenscript::Runner for Remote {
    type Command = goldenscript::Command;

    fn run(&mut self, command: &goldenscript::Command, _: &goldenscript::Context) -> Shown {
        self.0.send(command.name.clone())?;
        Ok(self.1.recv()??)
    }
}

struct Story {
    world: World,
    plan: Plan,
    mock: Mock,
    site: Option<Site>,
    answers: Rc<RefCell<Vec<String>>>,
    /// Of the last row or callout.
    id: String,
}

impl Story {
    async fn run(&mut self, line: &str) -> Shown {
        let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
        if verb == "set" {
            self.plan.settings.push(rest.into());
            return Ok(String::new());
        } else if self.site.is_none() {
            self.site = Some(Site::start(&self.world, &self.plan).await);
        }
        let site = self.site.as_mut().unwrap();
        let (hub, mut lines) = (site.hub().await, Vec::new());
        match verb {
            "enter" => lines.push(describe(hub.enter(entry(rest, None)).await)),
            "send" => {
                let (entry, answers) = (entry(rest, None), self.answers.clone());
                tokio::task::spawn_local(async move {
                    let answer = describe(hub.enter(entry).await);
                    answers.borrow_mut().push(format!("-> {answer}"));
                });
                pause(1).await;
            }
            "wait" => {
                pause(rest.parse()?).await;
                lines = [self.answers.take(), self.mock.take()].concat();
                lines.extend(read(site, "PRINTER").await.iter().map(|text| printed(text)));
            }
            "rows" => {
                let reply = hub.command(rest.replace("$ID", &self.id)).await?;
                let first = reply.rows.first().and_then(|row| row.get("Id")?.as_str());
                self.id = first.map_or(self.id.clone(), String::from);
                for mut row in reply.rows {
                    let varies = ["MbrName", "CC", "Id", "Time", "Due", "Key", "Failures"];
                    row.retain(|column, _| !varies.contains(&column.as_str()));
                    lines.push(serde_json::to_string(&row)?.replace(&self.id, "$ID"));
                }
            }
            "take" => {
                let response = post(site, rest, "").await?;
                self.id = response.header("Downey-Callout").unwrap_or(&self.id).into();
                lines.push(summary(&response));
            }
            "answer" => {
                let (text, query) = rest.split_once(' ').unwrap_or((rest, ""));
                lines.push(summary(&post(site, &format!("ASK/{}{query}", self.id), text).await?));
            }
            "files" => lines = files(site),
            "master" => lines = read(site, "MASTER").await,
            "crash" => site.crash(&self.world).await,
            "restart" => site.restart(&self.world).await,
            "kill" => drop(hub.supervisor.kill("queues", rest)),
            _ => return Err("there is no such line".into()),
        }
        Ok(lines.join("\n"))
    }
}

pub async fn post(site: &Site, path: &str, body: &str) -> Result<Response, Box<dyn Error>> {
    let address = site.system.status().endpoints.http.ok_or("it does not listen")?;
    let mut client = Client::new(site.env.network().connect(&address).await?, &address);
    Ok(client.request("POST", &format!("/v1/callouts/{path}"), &[], body.as_bytes()).await?)
}

fn summary(response: &Response) -> String {
    let problem = serde_json::from_slice::<downey_wire::http::Problem>(&response.body);
    let text = problem.map_or_else(|_| response.body.escape_ascii().to_string(), |it| it.code);
    format!("{} {text}", response.status).trim_end().into()
}

pub fn printed(text: &str) -> String {
    match serde_json::from_str(text) {
        Ok(CallResult { destination, context, status, body, error, .. }) => {
            format!("result of {destination} {context}: {status} {}", error.unwrap_or(body))
        }
        Err(_) => format!("PRINTER: {text}"),
    }
}

/// Takes all that waits for an LTERM.
pub async fn read(site: &Site, name: &str) -> Vec<String> {
    let (hub, mut texts) = (site.hub().await, Vec::new());
    let lterm = hub.lterms.get(name.parse().unwrap()).unwrap();
    while let Some((id, message)) = lterm.next(&hub, Duration::ZERO).await.unwrap() {
        texts.push(message.segments.to_text().join("|"));
        lterm.acknowledge(&hub, id).await.unwrap();
    }
    texts
}

/// Each print file's destination, attributes and text.
pub fn files(site: &Site) -> Vec<String> {
    let (disk, folder) = (site.env.disk(), Path::new("data/spool"));
    let text = |name: &str| String::from_utf8(disk.read(&folder.join(name)).unwrap()).unwrap();
    let describe = |name: &String| {
        if name.starts_with('.') {
            return Some(format!("hidden {:?}", text(name)));
        }
        let ticket = text(&format!("{}.json", name.strip_suffix(".prt")?));
        let ticket: serde_json::Value = serde_json::from_str(&ticket).unwrap();
        let [to, control, options] =
            ["destination", "control", "options"].map(|field| ticket[field].as_str().unwrap());
        Some(format!("{to} {control} [{options}] {:?}", text(name)))
    };
    let mut files: Vec<_> = disk.list(folder).unwrap().iter().filter_map(describe).collect();
    files.sort();
    files
}

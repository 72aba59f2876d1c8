//! A bucket of an S3-compatible service as a shelf.
//!
//! Requests go to `recovery.s3_endpoint` alone, and are signed with the keys in the environment. An
//! object appears only when its upload is complete, and our own checksums cover its contents.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use downey_config::Settings;
use downey_runtime::journal::{Draft, Shelf};
use downey_runtime::keys::Keys;
use rusty_s3::actions::{CreateMultipartUpload, ListObjectsV2};
use rusty_s3::{Credentials, S3Action, UrlStyle};
use ureq::http::{Method, Request, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body};

use crate::{Error, Result};

const SIGNED_FOR: Duration = Duration::from_secs(3600);
const PATIENCE: Duration = Duration::from_secs(60);
const ATTEMPTS: u32 = 3;
/// The size of the first thousand parts of an upload. Each thousand adds as much again, so that
/// the 10,000 parts that are allowed hold 400 GiB.
const PART_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub(crate) struct Bucket {
    agent: Agent,
    bucket: rusty_s3::Bucket,
    credentials: Credentials,
    /// Empty, or ends with a slash.
    prefix: String,
    keys: Keys,
}

impl Bucket {
    /// `path` is `BUCKET/PREFIX`.
    pub fn open(settings: &Settings, path: &str, keys: Keys) -> Result<Self> {
        let credentials = Credentials::from_env().ok_or_else(|| {
            Error(format!(
                "RCV010 s3://{path} needs keys. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            ))
        })?;
        let wrong = |cause: &dyn fmt::Display| {
            Error(format!("RCV010 recovery.s3_endpoint cannot lead to s3://{path}: {cause}."))
        };
        let (name, prefix) = path.split_once('/').unwrap_or((path, ""));
        let endpoint = settings.recovery.s3_endpoint.parse().map_err(|cause| wrong(&cause))?;
        let region = settings.recovery.s3_region.clone();
        let bucket = rusty_s3::Bucket::new(endpoint, UrlStyle::Path, name.to_owned(), region);
        #[allow(deprecated, reason = "it is far quicker to build than the other provider")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder().root_certs(roots(settings).map_err(|cause| wrong(&cause))?);
        let config = Agent::config_builder()
            .tls_config(tls.unversioned_rustls_crypto_provider(provider).build())
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .timeout_connect(Some(Duration::from_secs(10)))
            .timeout_per_read(Some(PATIENCE))
            .timeout_per_write(Some(PATIENCE));
        Ok(Self {
            agent: config.build().new_agent(),
            bucket: bucket.map_err(|cause| wrong(&cause))?,
            credentials,
            keys,
            prefix: prefix
                .split('/')
                .filter(|it| !it.is_empty())
                .map(|it| format!("{it}/"))
                .collect(),
        })
    }

    /// Makes a request, and again after a failure that may pass.
    fn call(&self, method: &Method, url: &str, body: &[u8]) -> io::Result<Response<Body>> {
        let mut attempt = 1;
        loop {
            let request = Request::builder().method(method).uri(url);
            let outcome = match *method {
                Method::PUT | Method::POST => {
                    self.agent.run(request.body(body).map_err(io::Error::other)?)
                }
                _ => self.agent.run(request.body(()).map_err(io::Error::other)?),
            };
            let error = match outcome {
                Ok(response) if response.status().is_success() => return Ok(response),
                Ok(mut response) => {
                    let (status, text) = (response.status(), text_of(&mut response));
                    let code = element(text.as_deref().unwrap_or_default(), "Code").unwrap_or("");
                    let kind =
                        if code == "NoSuchKey" { ErrorKind::NotFound } else { ErrorKind::Other };
                    let error =
                        io::Error::new(kind, format!("the service answered {status} {code}"));
                    if !status.is_server_error() {
                        return Err(error);
                    }
                    error
                }
                // Not the error of the address, which would show the request's signature.
                Err(ureq::Error::BadUri(_)) => {
                    return Err(io::Error::other("its address is invalid"));
                }
                Err(error) => io::Error::other(format!("the service cannot be reached: {error}")),
            };
            if attempt == ATTEMPTS {
                return Err(error);
            }
            std::thread::sleep(Duration::from_millis(200) * attempt);
            attempt += 1;
        }
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }
}

/// The machine's authorities and `tls.authority`. An endpoint that has no TLS needs neither.
fn roots(settings: &Settings) -> std::result::Result<RootCerts, String> {
    if !settings.recovery.s3_endpoint.to_ascii_lowercase().starts_with("https:") {
        return Ok(RootCerts::new_with_certs(&[]));
    }
    let file = Some(&settings.tls.authority).filter(|it| !it.is_empty()).map(Path::new);
    let all = downey_tls::authorities_with(file)
        .map_err(|why| why.to_string().trim_end_matches('.').to_owned())?;
    Ok(all.iter().map(|it| Certificate::from_der(it).to_owned()).into())
}

fn text_of(response: &mut Response<Body>) -> io::Result<String> {
    response.body_mut().read_to_string().map_err(io::Error::other)
}

fn element<'x>(xml: &'x str, name: &str) -> Option<&'x str> {
    let (text, _) = xml.split_once(&format!("<{name}>"))?.1.split_once('<')?;
    Some(text).filter(|text| text.len() < 100)
}

/// Reads a fuzzer's input as each answer that a service gives.
#[doc(hidden)]
pub fn fuzz_s3(answer: &str) {
    let _ = element(answer, "Code");
    let _ = ListObjectsV2::parse_response(answer);
    let _ = CreateMultipartUpload::parse_response(answer);
}

impl fmt::Display for Bucket {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = format!("{}/{}", self.bucket.name(), self.prefix);
        write!(formatter, "s3://{}", path.trim_end_matches('/'))
    }
}

impl Shelf for Bucket {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let (mut found, mut token) = (Vec::new(), None::<String>);
        loop {
            let mut action = self.bucket.list_objects_v2(Some(&self.credentials));
            action.with_prefix(self.prefix.as_str());
            token.iter().for_each(|token| action.with_continuation_token(token.clone()));
            let mut response = self.call(&Method::GET, action.sign(SIGNED_FOR).as_str(), &[])?;
            let page = ListObjectsV2::parse_response(&text_of(&mut response)?);
            let page = page
                .map_err(|cause| io::Error::other(format!("its listing is malformed: {cause}")))?;
            found.extend(page.contents.into_iter().filter_map(|object| {
                let name = object.key.strip_prefix(&self.prefix).filter(|it| !it.contains('/'))?;
                Some((name.to_owned(), object.size.unwrap_or(0)))
            }));
            let next = page.next_continuation_token.filter(|next| !next.is_empty());
            if next.is_none() || next == token {
                found.sort();
                return Ok(found);
            }
            token = next;
        }
    }

    fn read(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        let url = self.bucket.get_object(Some(&self.credentials), &self.key(name)).sign(SIGNED_FOR);
        Ok(Box::new(self.call(&Method::GET, url.as_str(), &[])?.into_body().into_reader()))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn Draft>> {
        let (bucket, key) = (self.clone(), self.key(name));
        Ok(Box::new(Upload { bucket, key, id: None, tags: Vec::new(), part: Vec::new() }))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let url =
            self.bucket.delete_object(Some(&self.credentials), &self.key(name)).sign(SIGNED_FOR);
        self.call(&Method::DELETE, url.as_str(), &[]).map(drop)
    }

    fn keys(&self) -> &Keys {
        &self.keys
    }
}

struct Upload {
    bucket: Bucket,
    key: String,
    /// Set while an upload in parts is open.
    id: Option<String>,
    tags: Vec<String>,
    part: Vec<u8>,
}

impl Upload {
    fn send_part(&mut self) -> io::Result<()> {
        let (shelf, keys) = (&self.bucket, Some(&self.bucket.credentials));
        let id = match &mut self.id {
            Some(id) => id,
            id => {
                let url = shelf.bucket.create_multipart_upload(keys, &self.key).sign(SIGNED_FOR);
                let text = text_of(&mut shelf.call(&Method::POST, url.as_str(), &[])?)?;
                let begun = CreateMultipartUpload::parse_response(&text);
                id.insert(begun.map_err(|it| io::Error::other(it.to_string()))?.upload_id().into())
            }
        };
        let number = u16::try_from(self.tags.len() + 1).map_err(io::Error::other)?;
        let url = shelf.bucket.upload_part(keys, &self.key, number, id).sign(SIGNED_FOR);
        let response = shelf.call(&Method::PUT, url.as_str(), &self.part)?;
        let tag = response.headers().get("etag").and_then(|tag| tag.to_str().ok());
        self.tags.push(tag.ok_or(io::Error::other("the service gave a part no tag"))?.into());
        self.part.clear();
        Ok(())
    }
}

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.part.len() >= PART_BYTES * (1 + self.tags.len() / 1000) {
            self.send_part()?;
        }
        self.part.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Draft for Upload {
    fn finish(mut self: Box<Self>) -> io::Result<()> {
        let shelf = self.bucket.clone();
        let keys = Some(&shelf.credentials);
        let Some(id) = self.id.clone() else {
            let url = shelf.bucket.put_object(keys, &self.key).sign(SIGNED_FOR);
            return shelf.call(&Method::PUT, url.as_str(), &self.part).map(drop);
        };
        self.send_part()?;
        let tags = self.tags.iter().map(String::as_str);
        let action = shelf.bucket.complete_multipart_upload(keys, &self.key, &id, tags);
        let url = action.sign(SIGNED_FOR);
        // This request can fail after its status has said that it succeeded.
        let text =
            text_of(&mut shelf.call(&Method::POST, url.as_str(), action.body().as_bytes())?)?;
        if let Some(code) = element(&text, "Code") {
            return Err(io::Error::other(format!("the service answered {code}")));
        }
        self.id = None;
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(id) = &self.id {
            let (shelf, keys) = (&self.bucket, Some(&self.bucket.credentials));
            let url = shelf.bucket.abort_multipart_upload(keys, &self.key, id).sign(SIGNED_FOR);
            let _ = shelf.call(&Method::DELETE, url.as_str(), &[]);
        }
    }
}

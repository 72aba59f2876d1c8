//! Any headers, path and query are read or refused, by a system and by a gateway.
//!
//! The input is a line `METHOD TARGET`, a line for each header, and the body after a line `!!`.

use actix_web::HttpRequest;
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::http::{Method, Uri};
use actix_web::test::TestRequest;
use downey_config::Name;

/// None if the library would not hand it to a route.
fn request(head: &[u8]) -> Option<HttpRequest> {
    let mut lines = head.split(|&byte| byte == b'\n');
    let (method, target) = str::from_utf8(lines.next()?).ok()?.split_once(' ')?;
    let resource = target.parse::<Uri>().ok()?.path().replace("/ims/api/v1/PLEX/", "");
    let mut request = TestRequest::with_uri(target)
        .method(method.parse::<Method>().ok()?)
        .param("resource", resource);
    for line in lines {
        let mut parts = line.splitn(2, |&byte| byte == b':');
        let name = HeaderName::from_bytes(parts.next().unwrap_or_default());
        let value = HeaderValue::from_bytes(parts.next().unwrap_or_default().trim_ascii());
        if let (Ok(name), Ok(value)) = (name, value) {
            request = request.append_header((name, value));
        }
    }
    Some(request.to_http_request())
}

pub fn run(input: &[u8]) {
    let (head, body) = crate::split_member(input);
    let Some(request) = request(head) else { return };
    let keys = &crate::decks::SHOP.dbds[&Name::new("SHOP")].segments[0].fields;
    downey_actors::terminal::http::fuzz(&request, keys);
    downey_gateway::fuzz(&request, body);
}

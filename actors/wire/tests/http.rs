use downey_wire::http::*;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

const CHUNKED: &str = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n\
                       Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1;x\r\nc\r\n0\r\nA: b\r\n\r\n";

fn response(status: u16, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

/// Gives these answers in turn, and returns the requests.
async fn answer(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    answers: Vec<String>,
) -> Vec<String> {
    let mut requests = Vec::new();
    for answer in answers {
        let mut request = Vec::new();
        while !request.ends_with(if request.starts_with(b"GET") { b"\r\n\r\n" } else { b"}" }) {
            request.push(stream.read_u8().await.unwrap());
        }
        requests.push(String::from_utf8(request).unwrap());
        stream.write_all(answer.as_bytes()).await.unwrap();
    }
    requests
}

fn scripted(answers: Vec<String>) -> (Client<DuplexStream>, JoinHandle<Vec<String>>) {
    let (near, far) = duplex(4096);
    (Client::new(near, "ims:80"), tokio::spawn(answer(far, answers)))
}

#[tokio::test]
async fn typed_requests_share_one_connection() {
    let (mut client, server) = scripted(vec![
        response(200, r#"{"id":"IMS1","role":"active","new":1,"endpoints":{"connect":"a:1"}}"#),
        response(200, r#"{"segments":["OK 0"]}"#),
        response(202, ""),
        response(404, r#"{"code":"DFS064","detail":"no such code"}"#),
        response(200, r#"{"rc":8,"text":["NO"]}"#),
    ]);
    let status = client.status().await.unwrap();
    assert_eq!((status.role, status.endpoints.connect.as_deref()), (Role::Active, Some("a:1")));
    let reply = client.transact("B \"7\"", Some("k1"), true).await.unwrap();
    assert_eq!(reply.unwrap().segments, ["OK 0"]);
    assert_eq!(client.transact("B 7", None, false).await.unwrap(), None);
    let refused = client.transact("NOPE", None, true).await.unwrap_err();
    assert_eq!(refused.to_string(), "DFS064 no such code");
    assert!(matches!(refused, ClientError::Refused(Problem { status: 404, .. })));
    assert_eq!(client.command("/DIS").await.unwrap().rc, 8);
    assert_eq!(
        server.await.unwrap()[1],
        "POST /v1/transactions HTTP/1.1\r\nHost: ims:80\r\nContent-Type: application/json\r\n\
         Idempotency-Key: k1\r\nContent-Length: 30\r\n\r\n{\"text\":\"B \\\"7\\\"\",\"wait\":true}"
    );
}

#[tokio::test(start_paused = true)]
async fn failures_name_the_address() {
    for (answers, expected) in [
        (vec!["SSH-2.0\r\n".into()], "the response is not HTTP"),
        (vec![response(200, "<html>")], "cannot read the reply"),
        (vec![response(502, "<html>")], "status 502"),
        (vec!["HTTP/1.1 200 OK\r\ncontent-length: 99999999999\r\n\r\n".into()], "limit"),
        (vec![String::new()], "closed the connection"),
        (vec![String::new(), String::new()], "gave up after 60s"),
    ] {
        let (mut client, server) = scripted(answers);
        let message = client.status().await.unwrap_err().to_string();
        server.abort();
        assert!(message.contains("ims:80") && message.contains(expected), "{message}");
    }
}

#[tokio::test]
async fn a_key_cannot_add_a_header() {
    let (mut client, _) = scripted(vec![]);
    let outcome = client.transact("B 7", Some("k\r\nOther: 1"), true).await;
    assert!(matches!(outcome, Err(ClientError::Invalid(_))));
}

#[tokio::test]
async fn a_tcp_client_reopens_a_connection_that_the_server_ended() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = Client::connect(&listener.local_addr().unwrap().to_string()).await.unwrap();
    tokio::spawn(async move {
        for text in ["HTTP/1.1 200 OK\r\nX-Y: z\r\n\r\nuntil closed".into(), response(200, "2")] {
            answer(listener.accept().await.unwrap().0, vec![text]).await;
        }
    });
    let first = client.request("GET", "/", &[], &[]).await.unwrap();
    assert_eq!((first.header("x-y"), &first.body[..]), (Some("z"), &b"until closed"[..]));
    assert_eq!(client.request("GET", "/", &[], &[]).await.unwrap().body, b"2");
}

#[test]
fn responses_survive_any_split() {
    for text in [CHUNKED.into(), response(200, "abc")] {
        let bytes = text.as_bytes();
        for cut in 0..bytes.len() {
            assert_eq!(decode_response(&bytes[..cut], "GET", false, 999), Ok(None), "cut {cut}");
        }
        let (found, used) = decode_response(bytes, "GET", false, 999).unwrap().unwrap();
        assert_eq!((found.status, &found.body[..], used), (200, &b"abc"[..], bytes.len()));
    }
}

#[test]
fn damaged_responses_are_refused_or_decoded_within_bounds() {
    for seed in 0..10_000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bytes = if rng.bool() { CHUNKED.into() } else { response(200, "abc") }.into_bytes();
        let at = rng.usize(..bytes.len());
        bytes[at] = if rng.bool() { rng.u8(..) } else { rng.u8(b'0'..=b'9') };
        let limit = rng.usize(..150);
        match decode_response(&bytes, "GET", rng.bool(), limit) {
            Ok(Some((found, used))) => assert!(used <= limit && found.headers().len() < 3),
            Ok(None) => assert!(bytes.len() <= limit, "seed {seed}"),
            Err(_) => {}
        }
    }
}

#[test]
fn requests_refuse_unknown_fields() {
    assert!(serde_json::from_str::<TransactionRequest>(r#"{"text":"A"}"#).unwrap().wait);
    assert!(serde_json::from_str::<TransactionRequest>(r#"{"text":"A","wiat":false}"#).is_err());
    assert!(serde_json::from_str::<CommandRequest>(r#"{"command":"A","x":1}"#).is_err());
}

use std::io::ErrorKind;

use downey_wire::connect::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::task::JoinHandle;

const CONFIRM: Flags = Flags { ack_required: true, ..Flags::NONE };

enum Answer {
    Data(&'static str, Flags),
    Status(Status),
    Nothing,
}

/// A client whose server gives these answers in turn, and returns the headers that it saw.
fn scripted(answers: Vec<Answer>) -> (Client<DuplexStream>, JoinHandle<Vec<Header>>) {
    // A tiny pipe splits every frame.
    let (near, mut far) = duplex(7);
    let server = tokio::spawn(async move {
        let (mut seen, mut input) = (Vec::new(), Vec::new());
        for answer in answers {
            let (header, used) = loop {
                if let Some((request, used)) = decode(&input, 4096).unwrap() {
                    break (request.header, used);
                }
                assert_ne!(far.read_buf(&mut input).await.unwrap(), 0);
            };
            input.drain(..used);
            seen.push(header);
            let mut out = Vec::new();
            match answer {
                Answer::Data(text, flags) => {
                    Reply { flags, ..Reply::default() }.encode(header.dialect, [text], &mut out);
                }
                Answer::Status(status) => status.encode(header.dialect, &mut out),
                Answer::Nothing => {}
            }
            far.write_all(&out).await.unwrap();
        }
        seen
    });
    (Client::new(near, Header::new("IMS1".parse().unwrap())), server)
}

fn expiry() -> Answer {
    Answer::Status(Status::timeout(Timer(1), SocketType::Persistent))
}

#[tokio::test]
async fn an_ack_in_mode_1_learns_whether_the_commit_happened() {
    let (mut client, server) = scripted(vec![
        Answer::Data("ONE", CONFIRM),
        Answer::Status(Status::COMMITTED),
        Answer::Data("TWO", CONFIRM),
        Answer::Status(Status::ABORTED),
    ]);
    client.header.sync_level = SyncLevel::Confirm;
    client.header.dialect.code = Code::Ebcdic;
    assert_eq!(client.transact(["PAY 1"]).await.unwrap().text(), ["ONE"]);
    assert_eq!(client.ack(Timer::DEFAULT).await.unwrap(), None);
    client.transact(["PAY 2"]).await.unwrap();
    let failed = client.ack(Timer::DEFAULT).await;
    assert!(matches!(failed, Err(ClientError::Status(Status::ABORTED))));
    let seen = server.await.unwrap();
    assert_eq!(seen[0].trancode.as_str(), Some("PAY"));
    assert_eq!(seen[1].message_type, MessageType::Ack);
}

#[tokio::test]
async fn mode_0_ends_with_a_timeout_or_without_waiting() {
    let (mut client, server) = scripted(vec![
        Answer::Data("ONE", CONFIRM),
        expiry(),
        Answer::Data("TWO", CONFIRM),
        Answer::Nothing,
    ]);
    client.header.commit_mode = CommitMode::CommitThenSend;
    client.transact(["PAY 1"]).await.unwrap();
    assert_eq!(client.nak(Timer(1)).await.unwrap(), None);
    client.transact(["PAY 2"]).await.unwrap();
    assert_eq!(client.ack(Timer::NO_WAIT).await.unwrap(), None);
    let seen = server.await.unwrap();
    assert_eq!(seen[1].message_type, MessageType::Nak);
    assert!(seen[3].options.no_wait_ack);
}

#[tokio::test]
async fn held_output_of_send_only_input_is_resumed() {
    let (mut client, server) = scripted(vec![
        Answer::Nothing,
        Answer::Data("ONE", CONFIRM),
        Answer::Data("TWO", CONFIRM),
        expiry(),
    ]);
    client.send_only(["PAY 1"]).await.unwrap();
    let first = client.resume(ResumeMode::NoAuto, Timer(1)).await.unwrap();
    assert_eq!(first.unwrap().text(), ["ONE"]);
    assert_eq!(client.ack(Timer::NO_WAIT).await.unwrap().unwrap().text(), ["TWO"]);
    assert_eq!(client.ack(Timer(1)).await.unwrap(), None);
    let seen = server.await.unwrap();
    assert!(seen.iter().all(|header| header.commit_mode == CommitMode::CommitThenSend));
}

#[tokio::test]
async fn an_ack_in_mid_conversation_expects_no_answer() {
    let (mut client, server) = scripted(vec![
        Answer::Data("NAME?", Flags { in_conversation: true, ..CONFIRM }),
        Answer::Nothing,
        Answer::Status(Status::COMMITTED),
    ]);
    client.transact(["CHAT"]).await.unwrap();
    assert_eq!(client.ack(Timer::DEFAULT).await.unwrap(), None);
    assert_eq!(client.deallocate().await.unwrap(), None);
    assert_eq!(server.await.unwrap()[2].message_type, MessageType::Deallocate);
}

#[tokio::test(start_paused = true)]
async fn a_closed_or_silent_server_is_an_error() {
    let (mut client, _) = scripted(vec![Answer::Nothing]);
    let closed = client.transact(["PAY"]).await;
    assert!(matches!(closed, Err(ClientError::Io(e)) if e.kind() == ErrorKind::UnexpectedEof));

    let (mut client, _) = scripted(vec![Answer::Nothing, Answer::Nothing]);
    let silent = client.transact(["PAY"]).await;
    assert!(matches!(silent, Err(ClientError::Io(e)) if e.kind() == ErrorKind::TimedOut));
}

//! Rarer combinations of indexes, logical views, sensitive fields and key order.

use downey_dli::Status;
use downey_postgres::scratch;

use crate::support::Program;

fn program(source: &str) -> Program {
    Program::of_source(&scratch::store(), source)
}

/// A root with an index on `V`, in `organisation`, and then `rest`.
fn indexed(organisation: &str, rest: &str) -> Program {
    let mut program = program(&format!(
        " DBD NAME=D,ACCESS={organisation}
 SEGM NAME=A,BYTES=2
 FIELD NAME=(K,SEQ),START=1,BYTES=1
 FIELD NAME=V,START=2,BYTES=1
 LCHILD NAME=(E,X),PTR=SYMB
 XDFLD NAME=XV,SRCH=V
 SEGM NAME=B,PARENT=A,BYTES=1
 DBDGEN
 DBD NAME=X,ACCESS=INDEX
 SEGM NAME=E,BYTES=2
 FIELD NAME=(V,SEQ,U),START=1,BYTES=1
 LCHILD NAME=(A,D),INDEX=XV
 DBDGEN
{rest}
FILL PCB TYPE=DB,DBDNAME=D,PROCOPT=AP
 SENSEG NAME=A
 SENSEG NAME=B,PARENT=A
 PSBGEN PSBNAME=P
"
    ));
    program.run("FILL: ISRT A*D B 'a2x'");
    program.run("FILL: ISRT A*D B 'b1y'");
    program
}

fn reads_in_index_order(mut program: Program, [root, child]: [&str; 2]) {
    assert_eq!(["GN"; 4].map(|call| program.run(call)), ["b1", "y", "a2", "x"]);
    assert_eq!(program.run(&format!("GU {root}(XV=2) {child}")), "x");
    assert_eq!(program.schedule.feedback(0).key(), b"2");
    program.run(&format!("GHU {root}(XV=2)"));
    program.run("REPL 'a0'");
    assert_eq!(program.run("GU"), "a0");
    assert_eq!(program.status(&format!("ISRT {root} 'c3'")), Status::AM);
}

#[test]
fn procseqd_reads_a_dedb_in_index_order() {
    let pcb = " PCB TYPE=DB,DBDNAME=D,PROCSEQD=X\n SENSEG NAME=A\n SENSEG NAME=B,PARENT=A";
    reads_in_index_order(indexed("DEDB", pcb), ["A", "B"]);
}

#[test]
fn procseq_reads_a_logical_database_in_index_order() {
    let view = " DBD NAME=L,ACCESS=LOGICAL
 SEGM NAME=TOP,SOURCE=((A,,D))
 SEGM NAME=LOW,PARENT=TOP,SOURCE=((B,,D))
 DBDGEN
 PCB TYPE=DB,DBDNAME=L,PROCSEQ=X
 SENSEG NAME=TOP
 SENSEG NAME=LOW,PARENT=TOP";
    reads_in_index_order(indexed("HIDAM", view), ["TOP", "LOW"]);
}

#[test]
fn sensitive_fields_pad_and_lengthen_a_variable_segment() {
    let mut program = program(
        " DBD NAME=D,ACCESS=HDAM
 SEGM NAME=A,BYTES=(9,3)
 FIELD NAME=(K,SEQ),START=3,BYTES=1
 FIELD NAME=N,START=4,BYTES=2,TYPE=P
 FIELD NAME=T,START=6,BYTES=3
 DBDGEN
 PCB TYPE=DB,DBDNAME=D
 SENSEG NAME=A
 SENFLD NAME=T,START=1
 SENFLD NAME=K,START=4
ALL PCB TYPE=DB,DBDNAME=D
 SENSEG NAME=A
 PSBGEN PSBNAME=P
",
    );
    program.run("ALL: ISRT A '%00%03a'");
    assert_eq!(program.run("GHU A(K=a)"), "___a");
    program.run("REPL '___a'");
    assert_eq!(program.run("ALL: GU A"), "%00%03a");
    program.run("REPL 'hi_a'");
    assert_eq!(program.run("ALL: GU A"), "%00%08a%00%0Chi_");
    program.run("ISRT A 'newb'");
    assert_eq!(program.run("ALL: GU A(K=b)"), "%00%08b%00%0Cnew");
    program.run("ALL: ISRT A '%00%06c%00%1Cz'");
    assert_eq!(program.run("GU A(K=c)"), "z__c");
}

#[test]
fn a_load_checks_the_order_of_its_database() {
    let mut program = program(
        " DBD NAME=D,ACCESS=HIDAM,COLLATE=EBCDIC
 SEGM NAME=A,BYTES=1
 FIELD NAME=(K,SEQ),START=1,BYTES=1
 SEGM NAME=B,PARENT=A,BYTES=1
 FIELD NAME=(K,SEQ),START=1,BYTES=1
 DBDGEN
 PCB TYPE=DB,DBDNAME=D,PROCOPT=LS
 SENSEG NAME=A
 SENSEG NAME=B,PARENT=A
 PSBGEN PSBNAME=P
",
    );
    for segment in ["A 'a'", "A 'A'", "B 'z'", "B '0'"] {
        program.run(&format!("ISRT {segment}"));
    }
    assert_eq!(program.status("ISRT B 'Z'"), Status::LC);
    program.commit();
    assert_eq!(program.status("ISRT A 'b'"), Status::LC);
    assert_eq!(program.status("ISRT A 'A'"), Status::LB);
    program.run("ISRT A '1'");
}

#[test]
fn procseq_turns_a_logical_database_over_at_a_dependent() {
    let mut program = program(
        " DBD NAME=D,ACCESS=HDAM
 SEGM NAME=A,BYTES=1
 FIELD NAME=(K,SEQ),START=1,BYTES=1
 SEGM NAME=B,PARENT=A,BYTES=1
 FIELD NAME=(K,SEQ),START=1,BYTES=1
 LCHILD NAME=(E,X),PTR=INDX
 XDFLD NAME=XK,SRCH=K
 SEGM NAME=C,PARENT=A,BYTES=1
 DBDGEN
 DBD NAME=X,ACCESS=INDEX
 SEGM NAME=E,BYTES=1
 FIELD NAME=(K,SEQ,U),START=1,BYTES=1
 LCHILD NAME=(B,D),INDEX=XK
 DBDGEN
 DBD NAME=L,ACCESS=LOGICAL
 SEGM NAME=TOP,SOURCE=((A,,D))
 SEGM NAME=LOW,PARENT=TOP,SOURCE=((B,,D))
 SEGM NAME=SIDE,PARENT=TOP,SOURCE=((C,,D))
 DBDGEN
 PCB TYPE=DB,DBDNAME=L,PROCSEQ=X
 SENSEG NAME=LOW,PARENT=0
 SENSEG NAME=TOP,PARENT=LOW
 SENSEG NAME=SIDE,PARENT=TOP
FILL PCB TYPE=DB,DBDNAME=D,PROCOPT=AP
 SENSEG NAME=A
 SENSEG NAME=B,PARENT=A
 SENSEG NAME=C,PARENT=A
 PSBGEN PSBNAME=P
",
    );
    for insert in ["A*D B 'a2'", "A*D B 'b1'", "A(K=b) C 'z'"] {
        program.run(&format!("FILL: ISRT {insert}"));
    }
    assert_eq!(["GN"; 5].map(|call| program.run(call)), ["1", "b", "z", "2", "a"]);
    assert_eq!(program.run("GU LOW(XK=2) TOP"), "a");
    assert_eq!(program.schedule.feedback(0).key(), b"2a");
}

#[test]
fn indexes_that_share_a_dbd_keep_their_own_order_and_uniqueness() {
    let mut program = program(
        " DBD NAME=D,ACCESS=HDAM
 SEGM NAME=A,BYTES=3
 FIELD NAME=(K,SEQ),START=1,BYTES=1
 FIELD NAME=V,START=2,BYTES=1
 FIELD NAME=W,START=3,BYTES=1
 LCHILD NAME=(EV,BYV),PTR=INDX
 XDFLD NAME=XV,SRCH=V,CONST=C'V'
 LCHILD NAME=(EW,BYW),PTR=INDX
 XDFLD NAME=XW,SRCH=W,CONST=C'W'
 DBDGEN
 DBD NAME=(BYV,BYW),ACCESS=INDEX
 DATASET DD1=BOTH
 SEGM NAME=EV,BYTES=2
 FIELD NAME=(V,SEQ,M),START=1,BYTES=2
 LCHILD NAME=(A,D),INDEX=XV
 SEGM NAME=EW,BYTES=2
 FIELD NAME=(W,SEQ,U),START=1,BYTES=2
 LCHILD NAME=(A,D),INDEX=XW
 DBDGEN
 PCB TYPE=DB,DBDNAME=D
 SENSEG NAME=A
V PCB TYPE=DB,DBDNAME=D,PROCSEQ=BYV
 SENSEG NAME=A
W PCB TYPE=DB,DBDNAME=D,PROCSEQ=BYW
 SENSEG NAME=A
 PSBGEN PSBNAME=P
",
    );
    let statuses = ["a19", "b28", "c27", "d37"].map(|it| program.status(&format!("ISRT A '{it}'")));
    assert_eq!(statuses, [Status::OK, Status::OK, Status::OK, Status::NI]);
    assert_eq!(["V: GN", "W: GN"].map(|call| program.run(call)), ["a19", "c27"]);
}

#[test]
fn the_sequential_dependent_that_was_loaded_last_is_the_newest() {
    let mut program = program(
        " DBD NAME=D,ACCESS=DEDB
 SEGM NAME=A,BYTES=1
 FIELD NAME=(K,SEQ),START=1,BYTES=1
 SEGM NAME=S,PARENT=A,BYTES=1,TYPE=SEQ
 DBDGEN
FILL PCB TYPE=DB,DBDNAME=D,PROCOPT=L
 SENSEG NAME=A
 SENSEG NAME=S,PARENT=A
READ PCB TYPE=DB,DBDNAME=D,PROCOPT=G
 SENSEG NAME=A
 SENSEG NAME=S,PARENT=A
 PSBGEN PSBNAME=P
",
    );
    for segment in ["A 'a'", "S '1'", "S '2'", "A 'b'"] {
        program.run(&format!("ISRT {segment}"));
    }
    assert_eq!(["READ: GN"; 4].map(|call| program.run(call)), ["a", "2", "1", "b"]);
}

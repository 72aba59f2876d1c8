       IDENTIFICATION DIVISION.
       PROGRAM-ID. MAYI.
      * ASKS WHETHER ITS USER MAY READ THE RESOURCE THAT IS NAMED.
       DATA DIVISION.
       WORKING-STORAGE SECTION.
       01  IN-MSG                  VALUE SPACES.
           05  FILLER              PIC X(9).
           05  IN-NAME             PIC X(8).
           05  FILLER              PIC X(63).
       01  QUESTION.
           05  FILLER              PIC S9(4) COMP VALUE 28.
           05  FILLER              PIC S9(4) COMP VALUE 0.
           05  FILLER              PIC X(8)  VALUE 'OTHER'.
           05  ASKED-NAME          PIC X(8).
           05  FILLER              PIC X(8)  VALUE SPACES.
       01  ANSWER REDEFINES QUESTION.
           05  FILLER              PIC X(4).
           05  FEEDBACK            PIC S9(4) COMP.
           05  FILLER              PIC X(22).
       01  OUT-MSG.
           05  FILLER              PIC S9(4) COMP VALUE 16.
           05  FILLER              PIC S9(4) COMP VALUE 0.
           05  OUT-FEEDBACK        PIC 99.
           05  OUT-STATUS          PIC XX.
           05  OUT-USER            PIC X(8).
       LINKAGE SECTION.
       01  IO-PCB.
           05  FILLER              PIC X(10).
           05  IO-STATUS           PIC XX.
           05  FILLER              PIC X(20).
           05  IO-USER             PIC X(8).
       PROCEDURE DIVISION USING IO-PCB.
           CALL 'CBLTDLI' USING 'GU  ' IO-PCB IN-MSG
           IF IO-STATUS NOT = SPACES GOBACK END-IF
           MOVE IN-NAME TO ASKED-NAME
           CALL 'CBLTDLI' USING 'AUTH' IO-PCB QUESTION
           MOVE FEEDBACK TO OUT-FEEDBACK
           MOVE IO-STATUS TO OUT-STATUS
           MOVE IO-USER TO OUT-USER
           CALL 'CBLTDLI' USING 'ISRT' IO-PCB OUT-MSG
           GOBACK.

       IDENTIFICATION DIVISION.
       PROGRAM-ID. TRANSFER.
      * HOLDS THE FIRST ACCOUNT, WAITS 20 MS, AND REPLACES IT AS IT WAS.
       DATA DIVISION.
       WORKING-STORAGE SECTION.
       01  IN-MSG.
           05  FILLER              PIC X(13).
           05  IN-TEXT             PIC X(80).
       01  OUT-MSG.
           05  FILLER              PIC S9(4) COMP VALUE 6.
           05  FILLER              PIC S9(4) COMP VALUE 0.
           05  OUT-TEXT            PIC XX.
       01  ACCOUNT                 PIC X(100).
       01  SSA.
           05  FILLER              PIC X(19)
                                   VALUE 'ACCOUNT (ID       ='.
           05  SSA-ID              PIC S9(9) COMP.
           05  FILLER              PIC X     VALUE ')'.
       LINKAGE SECTION.
           COPY PCBS.
       PROCEDURE DIVISION USING IO-PCB ACCOUNT-PCB.
       NEXT-MESSAGE.
           CALL 'CBLTDLI' USING 'GU  ' IO-PCB IN-MSG
           IF IO-STATUS NOT = '  ' GOBACK END-IF
           UNSTRING IN-TEXT DELIMITED BY ' ' INTO SSA-ID
           CALL 'CBLTDLI' USING 'GHU ' ACCOUNT-PCB ACCOUNT SSA
           CALL 'CBL_GC_NANOSLEEP' USING 20000000
           CALL 'CBLTDLI' USING 'REPL' ACCOUNT-PCB ACCOUNT
           MOVE 'OK' TO OUT-TEXT
           IF ACCOUNT-STATUS NOT = '  ' MOVE 'NO' TO OUT-TEXT END-IF
           CALL 'CBLTDLI' USING 'ISRT' IO-PCB OUT-MSG
           GO TO NEXT-MESSAGE.

* Each mistake in the form of a statement is reported once.
         DBD   NAME=CARDS,ACCESS=HDAM
         SEGM  NAME=NOMARK,
               BYTES=20
         FIELD NAME=EARLY,                                             X
            START=1,BYTES=2
         FIELD NAME=LATE,                                              X
                  START=1,BYTES=2
         FIELD NAME=NOCOMMA,START=1,BYTES=2                            X
               TYPE=P
         FIELD NAME=NOTHING,                                           X
         FIELD NAME=LONG,START=1,BYTES=2,EXTERNALNAME=A_NAME_THAT_IS_FAR_TOO_LONG
         FIELD NAME=REMARK,START=1,BYTES=2 a remark that runs into the marked column
         FIELD NAME=(OPEN,SEQ,U,START=1,BYTES=2
         FIELD NAME=SHUT),START=1,BYTES=2
         FIELD NAME=QUOTE,START=1,BYTES=2,REMARKS='never closed
         FIELD NAME=BLANK,START=1,BYTES=2, TYPE=P
FIELD NAME=MARGIN,START=1,BYTES=2
LONELY
         DBDGEN

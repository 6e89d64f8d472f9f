openapi: 3.0.3
info:
  title: Tidemark
  version: "1"
  description: |
    A revisioned object store on PostgreSQL that keeps every cache of its data correct.

    Errors are application/problem+json with a stable code. JSON is read whatever its Content-Type.
    Unknown fields and query parameters are refused, except parameters that begin with an underscore.
    In a key, a slash may be sent as it is or as %2F.
    Only PUT and DELETE of an object take If-Match and If-None-Match; any other conditional header on a write is a 400.
    A request's body may have Content-Encoding gzip. Content-Digest, Repr-Digest, Digest and Content-MD5 are checked against it as sent.
    A number given as a time counts microseconds; one that is a plausible date in seconds, milliseconds or nanoseconds is a 400.
servers:
  - {url: ., description: "The node that serves this document, under whatever path a proxy gives it."}
security:
  - bearer: []
  - basic: []
  - {}
tags:
  - {name: objects, description: "Values, and every revision of them."}
  - {name: transactions, description: "Commits, two-phase commits, the log, undo, revert, erase and pack."}
  - {name: leases, description: "Keys that end when their holder stops renewing."}
  - {name: invalidations, description: "Hearing of changes, and catching up on missed ones."}
  - {name: caches, description: "The shared caches of resource bodies, properties and child names."}
  - {name: node, description: The state of the node that answers.}
paths:
  /v1/objects/{key}:
    get:
      operationId: load
      tags: [objects]
      summary: Read a value
      description: "The current revision, the newest before a bound, or an exact one. A 404 carries the Tidemark headers too, so absence can be cached."
      parameters:
        - {$ref: "#/components/parameters/KeyParam"}
        - {$ref: "#/components/parameters/BeforeParam"}
        - {$ref: "#/components/parameters/ExactTid"}
        - {$ref: "#/components/parameters/IfNoneMatch"}
        - {$ref: "#/components/parameters/Range"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200": {$ref: "#/components/responses/Value"}
        "206": {$ref: "#/components/responses/Value"}
        "304":
          description: The ETag in If-None-Match is still right.
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "410": {$ref: "#/components/responses/Gone"}
        "416": {$ref: "#/components/responses/BadRange"}
        default: {$ref: "#/components/responses/Failed"}
    head:
      operationId: stat
      tags: [objects]
      summary: Read the headers of a value
      description: "As load, without the body."
      parameters:
        - {$ref: "#/components/parameters/KeyParam"}
        - {$ref: "#/components/parameters/BeforeParam"}
        - {$ref: "#/components/parameters/ExactTid"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200": {$ref: "#/components/responses/Value"}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
    put:
      operationId: put
      tags: [objects]
      summary: Write a value
      description: "Stores the body and its Content-Type as a new revision. An upload that is cut short changes nothing."
      parameters:
        - {$ref: "#/components/parameters/KeyParam"}
        - {$ref: "#/components/parameters/IfMatch"}
        - {$ref: "#/components/parameters/IfNoneMatch"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/User"}
        - {$ref: "#/components/parameters/Description"}
        - {$ref: "#/components/parameters/NamedKey"}
        - {$ref: "#/components/parameters/WithLease"}
        - {$ref: "#/components/parameters/WithTtl"}
      requestBody: {$ref: "#/components/requestBodies/Bytes"}
      responses:
        "200":
          description: Replaced.
          content: {application/json: {schema: {$ref: "#/components/schemas/Written"}}}
        "201":
          description: Created.
          content: {application/json: {schema: {$ref: "#/components/schemas/Written"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "410": {$ref: "#/components/responses/Gone"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/Unprocessable"}
        default: {$ref: "#/components/responses/Failed"}
    delete:
      operationId: deleteObject
      tags: [objects]
      summary: Delete a key
      description: "Writes a deletion. Earlier revisions stay readable until packed."
      parameters:
        - {$ref: "#/components/parameters/KeyParam"}
        - {$ref: "#/components/parameters/IfMatch"}
        - {$ref: "#/components/parameters/IfNoneMatch"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/User"}
        - {$ref: "#/components/parameters/Description"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200":
          description: Deleted.
          content: {application/json: {schema: {$ref: "#/components/schemas/Written"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "412": {$ref: "#/components/responses/PreconditionFailed"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/objects:
    get:
      operationId: list
      tags: [objects]
      summary: List keys
      description: "In byte order, or its reverse. All pages come from the snapshot of the first; send the same parameters with each cursor. Among many deleted keys a page may be short, or empty, and still have a next_cursor."
      parameters:
        - {$ref: "#/components/parameters/Prefix"}
        - {$ref: "#/components/parameters/BeforeParam"}
        - {$ref: "#/components/parameters/Limit"}
        - {$ref: "#/components/parameters/Cursor"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
        - {$ref: "#/components/parameters/Delimiter"}
        - {$ref: "#/components/parameters/Start"}
        - {$ref: "#/components/parameters/End"}
        - {$ref: "#/components/parameters/KeyOrder"}
        - {$ref: "#/components/parameters/WithValues"}
        - {$ref: "#/components/parameters/MaxSize"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/Listing"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
    delete:
      operationId: deletePrefix
      tags: [objects]
      summary: Delete every key under a prefix
      description: "In one transaction. With nothing to delete it answers the last tid. Past the node's --max-keys it is a 400, and nothing changes."
      parameters:
        - {$ref: "#/components/parameters/DeletedPrefix"}
        - {$ref: "#/components/parameters/Start"}
        - {$ref: "#/components/parameters/End"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/User"}
        - {$ref: "#/components/parameters/Description"}
      responses:
        "200":
          description: Deleted.
          content: {application/json: {schema: {$ref: "#/components/schemas/PrefixDeleted"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "422": {$ref: "#/components/responses/Unprocessable"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/usage:
    get:
      operationId: usage
      tags: [objects]
      summary: Count keys and their size
      description: "Of the keys that a listing would return. Their earlier revisions are not counted."
      parameters:
        - {$ref: "#/components/parameters/Prefix"}
        - {$ref: "#/components/parameters/Start"}
        - {$ref: "#/components/parameters/End"}
        - {$ref: "#/components/parameters/BeforeParam"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
      responses:
        "200":
          description: The totals.
          content: {application/json: {schema: {$ref: "#/components/schemas/Usage"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/history/{key}:
    get:
      operationId: history
      tags: [objects]
      summary: List the revisions of a key
      description: "Newest first, deletions included."
      parameters:
        - {$ref: "#/components/parameters/KeyParam"}
        - {$ref: "#/components/parameters/BeforeParam"}
        - {$ref: "#/components/parameters/Limit"}
        - {$ref: "#/components/parameters/Cursor"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/History"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/load:
    post:
      operationId: loadMany
      tags: [objects]
      summary: Read several keys
      description: "From one snapshot, with an entry for each key in the order asked."
      parameters:
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/LoadRequest"}}}
      responses:
        "200":
          description: The objects.
          content: {application/json: {schema: {$ref: "#/components/schemas/Loaded"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "410": {$ref: "#/components/responses/Gone"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/commit:
    post:
      operationId: commit
      tags: [transactions]
      summary: Commit a transaction
      description: "All its writes or none, provided that every if_tid and every read is still current, and every range holds."
      parameters:
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/JsonLength"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Commit"}}}
      responses:
        "200":
          description: Committed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Committed"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "409": {$ref: "#/components/responses/Conflict"}
        "410": {$ref: "#/components/responses/Gone"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/Unprocessable"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/commits:
    post:
      operationId: commitEach
      tags: [transactions]
      summary: Commit independent transactions
      description: "They share the request only: each has its own tid or its own error."
      parameters:
        - {$ref: "#/components/parameters/JsonLength"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Commits"}}}
      responses:
        "200":
          description: A result for each, in order.
          content: {application/json: {schema: {$ref: "#/components/schemas/CommitResults"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/prepared:
    post:
      operationId: prepare
      tags: [transactions]
      summary: Vote on a transaction
      description: "Checks it and locks its keys and ranges. Until expires_at, finishing it cannot conflict."
      parameters:
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/JsonLength"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Commit"}}}
      responses:
        "201":
          description: The vote is yes. Location is a reference to it, to be resolved against the request's URL.
          content: {application/json: {schema: {$ref: "#/components/schemas/Prepared"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "409": {$ref: "#/components/responses/Conflict"}
        "410": {$ref: "#/components/responses/Gone"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/Unprocessable"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/prepared/{id}/commit:
    post:
      operationId: finish
      tags: [transactions]
      summary: Finish a prepared transaction
      description: "On any node. Repeating it returns the same tid."
      parameters:
        - {$ref: "#/components/parameters/PreparedId"}
      responses:
        "200":
          description: Committed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Committed"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/prepared/{id}:
    delete:
      operationId: abort
      tags: [transactions]
      summary: Abort a prepared transaction
      description: "On any node. Repeating it is harmless."
      parameters:
        - {$ref: "#/components/parameters/PreparedId"}
      responses:
        "200":
          description: Aborted.
          content: {application/json: {schema: {$ref: "#/components/schemas/Aborted"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/blobs:
    post:
      operationId: upload
      tags: [transactions]
      summary: Upload a value ahead of its commit
      description: "The blob is collected unless a commit uses it within 24 hours."
      requestBody: {$ref: "#/components/requestBodies/Bytes"}
      responses:
        "201":
          description: Stored.
          content: {application/json: {schema: {$ref: "#/components/schemas/Uploaded"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/transactions:
    get:
      operationId: log
      tags: [transactions]
      summary: Read the log
      description: "Transactions with no change that passes the filters are left out, so a page may be short and still have a next_cursor."
      parameters:
        - {$ref: "#/components/parameters/Order"}
        - {$ref: "#/components/parameters/Since"}
        - {$ref: "#/components/parameters/BeforeParam"}
        - {$ref: "#/components/parameters/Prefixes"}
        - {$ref: "#/components/parameters/Spaces"}
        - {$ref: "#/components/parameters/Limit"}
        - {$ref: "#/components/parameters/Cursor"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
        - {$ref: "#/components/parameters/Keys"}
        - {$ref: "#/components/parameters/WithValues"}
        - {$ref: "#/components/parameters/MaxSize"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/Log"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/transactions/{tid}:
    get:
      operationId: transaction
      tags: [transactions]
      summary: Read one transaction
      description: "With its changes in all spaces."
      parameters:
        - {$ref: "#/components/parameters/PathTid"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
      responses:
        "200":
          description: The transaction.
          content: {application/json: {schema: {$ref: "#/components/schemas/LogEntry"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/transactions/{tid}/undo:
    post:
      operationId: undo
      tags: [transactions]
      summary: Reverse a transaction
      description: "Commits a new transaction that restores what this one changed. Each of its keys must now hold what it wrote."
      parameters:
        - {$ref: "#/components/parameters/PathTid"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
      requestBody:
        required: false
        content: {application/json: {schema: {$ref: "#/components/schemas/Annotation"}}}
      responses:
        "200":
          description: Committed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Committed"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/revert:
    post:
      operationId: revert
      tags: [transactions]
      summary: Put a prefix back as it was
      description: "In one transaction, which writes only the keys that differ. With none it answers the last tid. Past the node's --max-keys it is a 400, and nothing changes."
      parameters:
        - {$ref: "#/components/parameters/IdempotencyKey"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/RevertRequest"}}}
      responses:
        "200":
          description: Reverted, or what would be.
          content: {application/json: {schema: {$ref: "#/components/schemas/Reverted"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "410": {$ref: "#/components/responses/Gone"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/Unprocessable"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/erase:
    post:
      operationId: erase
      tags: [transactions]
      summary: Destroy a key's earlier values
      description: "The current revision is not touched, so overwrite or delete the key first. Reading an erased revision is 410 packed; its history entry stays. Backups and clients' caches are out of reach. Needs the admin role."
      parameters:
        - {$ref: "#/components/parameters/IdempotencyKey"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/EraseRequest"}}}
      responses:
        "200":
          description: Erased.
          content: {application/json: {schema: {$ref: "#/components/schemas/Erased"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "422": {$ref: "#/components/responses/Unprocessable"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/pack:
    post:
      operationId: pack
      tags: [transactions]
      summary: Drop old revisions
      description: "Drops what no read at or after the bound can return, and answers when done. Needs the admin role."
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PackRequest"}}}
      responses:
        "200":
          description: What was freed.
          content: {application/json: {schema: {$ref: "#/components/schemas/PackReport"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/leases:
    post:
      operationId: grantLease
      tags: [leases]
      summary: Make a lease
      description: "It ends a ttl after its last renewal, and its keys are then deleted in one transaction. Time in which no node could reach the database does not count."
      parameters:
        - {$ref: "#/components/parameters/IdempotencyKey"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/LeaseRequest"}}}
      responses:
        "201":
          description: Made. Location is a reference to it, to be resolved against the request's URL.
          content: {application/json: {schema: {$ref: "#/components/schemas/Lease"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "422": {$ref: "#/components/responses/Unprocessable"}
        "429":
          description: "too_many_leases: the store is at the node's --max-leases."
          content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
        default: {$ref: "#/components/responses/Failed"}
  /v1/leases/{id}/renew:
    post:
      operationId: renewLease
      tags: [leases]
      summary: Give a lease its whole ttl again
      description: "On any node. It adds nothing to the log, and repeating it is harmless. The lease of a write's ttl cannot be renewed."
      parameters:
        - {$ref: "#/components/parameters/LeaseId"}
      responses:
        "200":
          description: Renewed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Lease"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/renewals:
    post:
      operationId: renewEach
      tags: [leases]
      summary: Renew several leases
      description: "They share the request only: each has its own time or its own error. It takes as many as the node's --max-keys."
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Renewals"}}}
      responses:
        "200":
          description: A result for each, in order.
          content: {application/json: {schema: {$ref: "#/components/schemas/RenewalResults"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/leases/{id}:
    get:
      operationId: getLease
      tags: [leases]
      summary: Read a lease and list its keys
      description: "A node on a standby answers behind (503) for a lease that it may not have heard of yet."
      parameters:
        - {$ref: "#/components/parameters/LeaseId"}
      responses:
        "200":
          description: The lease.
          content: {application/json: {schema: {$ref: "#/components/schemas/LeaseWithKeys"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
    delete:
      operationId: revokeLease
      tags: [leases]
      summary: End a lease now
      description: "Deletes its keys in one transaction. With none to delete it answers the last tid."
      parameters:
        - {$ref: "#/components/parameters/LeaseId"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
      responses:
        "200":
          description: Ended.
          content: {application/json: {schema: {$ref: "#/components/schemas/Committed"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "410": {$ref: "#/components/responses/Gone"}
        "422": {$ref: "#/components/responses/Unprocessable"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/invalidations:
    get:
      operationId: replay
      tags: [invalidations]
      summary: Replay invalidations
      description: "The transactions after since, which is required. With wait, a long-poll."
      parameters:
        - {$ref: "#/components/parameters/Since"}
        - {$ref: "#/components/parameters/StoreId"}
        - {$ref: "#/components/parameters/Prefixes"}
        - {$ref: "#/components/parameters/Spaces"}
        - {$ref: "#/components/parameters/Limit"}
        - {$ref: "#/components/parameters/Wait"}
        - {$ref: "#/components/parameters/Keys"}
        - {$ref: "#/components/parameters/WithValues"}
        - {$ref: "#/components/parameters/MaxSize"}
      responses:
        "200":
          description: A page; last_tid is the next since.
          content: {application/json: {schema: {$ref: "#/components/schemas/Replay"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "410": {$ref: "#/components/responses/Gone"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/invalidations/stream:
    get:
      operationId: stream
      tags: [invalidations]
      summary: Stream invalidations
      description: "A websocket, or server-sent events for a plain GET. Each text message or event is a StreamMessage. Without since it starts now. With a Tidemark-Brief header, server-sent events end once they have caught up. A browser sends its token by offering the subprotocols tidemark and tidemark.token.TOKEN. A request whose Accept is just text/event-stream, as an EventSource's is, gets a 200 that ends at once in place of a 5xx, and event ids that resume after hello and reset too."
      parameters:
        - {$ref: "#/components/parameters/Since"}
        - {$ref: "#/components/parameters/StoreId"}
        - {$ref: "#/components/parameters/Prefixes"}
        - {$ref: "#/components/parameters/Spaces"}
        - {$ref: "#/components/parameters/LastEventId"}
        - {$ref: "#/components/parameters/Keys"}
        - {$ref: "#/components/parameters/WithValues"}
        - {$ref: "#/components/parameters/MaxSize"}
        - {$ref: "#/components/parameters/WithSnapshot"}
        - {name: access_token, in: query, schema: {type: string}, description: "A signed token (a JWT), for an EventSource, which cannot send a header. A stored token is refused."}
      responses:
        "101":
          description: The websocket is open.
        "200": {$ref: "#/components/responses/Events"}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/verify:
    post:
      operationId: verify
      tags: [invalidations]
      summary: Verify a cache
      description: "Names the entries whose tid is not the newest revision of their key."
      parameters:
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/VerifyRequest"}}}
      responses:
        "200":
          description: The stale keys.
          content: {application/json: {schema: {$ref: "#/components/schemas/Verified"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/cache/bodies/{id}:
    get:
      operationId: getBody
      tags: [caches]
      summary: Read a cached body
      description: "Only if it is stored under etag, which defaults to the cached {DAV:}getetag property of the id."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/Etag"}
        - {$ref: "#/components/parameters/IfNoneMatch"}
        - {$ref: "#/components/parameters/Range"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200": {$ref: "#/components/responses/Value"}
        "206": {$ref: "#/components/responses/Value"}
        "304":
          description: The ETag in If-None-Match is still right.
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "416": {$ref: "#/components/responses/BadRange"}
        default: {$ref: "#/components/responses/Failed"}
    head:
      operationId: statBody
      tags: [caches]
      summary: Read the headers of a cached body
      description: "As getBody, without the body."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/Etag"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200": {$ref: "#/components/responses/Value"}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        default: {$ref: "#/components/responses/Failed"}
    put:
      operationId: putBody
      tags: [caches]
      summary: Cache a body
      description: "Stores it under etag, which is required. The same etag again writes nothing."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/Etag"}
        - {$ref: "#/components/parameters/BaseTid"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/NamedKey"}
      requestBody: {$ref: "#/components/requestBodies/Bytes"}
      responses:
        "200":
          description: What became of the write.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheWritten"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
    delete:
      operationId: deleteBody
      tags: [caches]
      summary: Invalidate cached body
      description: "Leaves a tombstone under a new tid, even if nothing was cached."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/Purge"}
        - {$ref: "#/components/parameters/BaseTid"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200":
          description: What became of the write.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheWritten"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/cache/properties/{id}:
    get:
      operationId: getProperties
      tags: [caches]
      summary: Read cached properties
      description: "A miss is not_cached, and carries Tidemark-As-Of to pass as base_tid when filling."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200":
          description: The entry.
          content: {application/json: {schema: {$ref: "#/components/schemas/CachedProperties"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        default: {$ref: "#/components/responses/Failed"}
    put:
      operationId: putProperties
      tags: [caches]
      summary: Cache properties
      description: "Replaces the entry. An equal value writes nothing."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/BaseTid"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/NamedKey"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Properties"}}}
      responses:
        "200":
          description: What became of the write.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheWritten"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
    patch:
      operationId: patchProperties
      tags: [caches]
      summary: Change cached properties
      description: "Applies to an entry that is cached."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/BaseTid"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/NamedKey"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PropertiesPatch"}}}
      responses:
        "200":
          description: What became of the write.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheWritten"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
    delete:
      operationId: deleteProperties
      tags: [caches]
      summary: Invalidate cached properties
      description: "Leaves a tombstone under a new tid, even if nothing was cached."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/Purge"}
        - {$ref: "#/components/parameters/BaseTid"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200":
          description: What became of the write.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheWritten"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/cache/children/{id}:
    get:
      operationId: getChildren
      tags: [caches]
      summary: Read cached children
      description: "A miss is not_cached, and carries Tidemark-As-Of to pass as base_tid when filling."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200":
          description: The entry.
          content: {application/json: {schema: {$ref: "#/components/schemas/CachedChildren"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        default: {$ref: "#/components/responses/Failed"}
    put:
      operationId: putChildren
      tags: [caches]
      summary: Cache children
      description: "Replaces the entry. An equal value writes nothing."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/BaseTid"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/NamedKey"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Children"}}}
      responses:
        "200":
          description: What became of the write.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheWritten"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
    patch:
      operationId: patchChildren
      tags: [caches]
      summary: Change cached children
      description: "Applies to an entry that is cached."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/BaseTid"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/NamedKey"}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/ChildrenPatch"}}}
      responses:
        "200":
          description: What became of the write.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheWritten"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        "409": {$ref: "#/components/responses/Conflict"}
        "413": {$ref: "#/components/responses/TooLarge"}
        default: {$ref: "#/components/responses/Failed"}
    delete:
      operationId: deleteChildren
      tags: [caches]
      summary: Invalidate cached children
      description: "Leaves a tombstone under a new tid, even if nothing was cached."
      parameters:
        - {$ref: "#/components/parameters/CacheId"}
        - {$ref: "#/components/parameters/Purge"}
        - {$ref: "#/components/parameters/BaseTid"}
        - {$ref: "#/components/parameters/IdempotencyKey"}
        - {$ref: "#/components/parameters/NamedKey"}
      responses:
        "200":
          description: What became of the write.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheWritten"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/cache/{kind}:
    get:
      operationId: listCache
      tags: [caches]
      summary: List a cache
      description: "In byte order of id. Among many tombstones a page may be short, or empty, and still have a next_cursor."
      parameters:
        - {$ref: "#/components/parameters/Kind"}
        - {$ref: "#/components/parameters/Prefix"}
        - {$ref: "#/components/parameters/IncludeDeleted"}
        - {$ref: "#/components/parameters/Limit"}
        - {$ref: "#/components/parameters/Cursor"}
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
      responses:
        "200":
          description: A page.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheListing"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/cache/invalidate:
    post:
      operationId: invalidatePrefix
      tags: [caches]
      summary: Invalidate by prefix
      description: "In all three caches, and refuses fills that were read earlier. The WebDAV gateway also drops the listings of the folders above, for every user. The empty prefix needs the admin role."
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/InvalidateRequest"}}}
      responses:
        "200":
          description: Done.
          content: {application/json: {schema: {$ref: "#/components/schemas/Invalidated"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/cache/sweep:
    post:
      operationId: sweep
      tags: [caches]
      summary: Evict now
      description: "Evicts idle entries, then the least recently used above the size limit. Needs the admin role."
      responses:
        "200":
          description: Done.
          content: {application/json: {schema: {$ref: "#/components/schemas/Swept"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/cache/stats:
    get:
      operationId: cacheStats
      tags: [caches]
      summary: Count hits and misses
      description: "On this node, since it started."
      responses:
        "200":
          description: The counts.
          content: {application/json: {schema: {$ref: "#/components/schemas/CacheStats"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/resources/{path}:
    get:
      operationId: getResource
      tags: [caches]
      summary: Read a resource of the WebDAV origin
      description: "Through the caches, as PROPFIND on /dav/ does. The node needs --origin. With --origin-auth=passthrough, send the credentials of a user of the origin."
      parameters:
        - {name: path, in: path, required: true, schema: {type: string}, description: The path below the origin's URL.}
      responses:
        "200":
          description: The resource.
          content: {application/json: {schema: {$ref: "#/components/schemas/Resource"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/NotFound"}
        default: {$ref: "#/components/responses/Failed"}
  /v1/status:
    get:
      operationId: status
      tags: [node]
      summary: Describe the store
      description: "Its identity and its last tid."
      parameters:
        - {$ref: "#/components/parameters/MinTid"}
        - {$ref: "#/components/parameters/KnownTid"}
        - {$ref: "#/components/parameters/Consistency"}
      responses:
        "200":
          description: The status.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /healthz:
    get:
      operationId: health
      tags: [node]
      summary: Check that the process answers
      description: "Succeeds even while the database is away."
      security: []
      responses:
        "200":
          description: It does.
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
    head:
      operationId: healthHead
      tags: [node]
      summary: Check that the process answers, with no body
      description: "Succeeds even while the database is away."
      security: []
      responses:
        "200":
          description: All is well.
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /readyz:
    get:
      operationId: ready
      tags: [node]
      summary: Check that the node can serve
      description: "Fails while the database is away or the node is shutting down."
      security: []
      responses:
        "200":
          description: It can.
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        "400": {$ref: "#/components/responses/Refused"}
        "503": {$ref: "#/components/responses/Unavailable"}
        default: {$ref: "#/components/responses/Failed"}
    head:
      operationId: readyHead
      tags: [node]
      summary: Check that the node can serve, with no body
      description: "Fails while the database is away or the node is shutting down."
      security: []
      responses:
        "200":
          description: All is well.
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /metrics:
    get:
      operationId: metrics
      tags: [node]
      summary: Read metrics
      description: "In the text format of Prometheus."
      responses:
        "200":
          description: The metrics.
          content: {text/plain: {schema: {type: string}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
  /openapi.json:
    get:
      operationId: openapi
      tags: [node]
      summary: Read this document
      description: "As JSON."
      security: []
      responses:
        "200":
          description: The document.
          content: {application/json: {schema: {type: object}}}
        "400": {$ref: "#/components/responses/Refused"}
        default: {$ref: "#/components/responses/Failed"}
components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, description: 'A token from "tidemark token create", or a JWT signed by a key of --jwt-keys.'}
    basic: {type: http, scheme: basic, description: "Any user name, with a token as the password."}
  parameters:
    KeyParam:
      {name: key, in: path, required: true, schema: {$ref: "#/components/schemas/Key"},
       description: "The key."}
    CacheId:
      {name: id, in: path, required: true, schema: {$ref: "#/components/schemas/Key"},
       description: "The id of the resource."}
    PreparedId:
      {name: id, in: path, required: true, schema: {type: string},
       description: "What the vote returned."}
    LeaseId:
      {name: id, in: path, required: true, schema: {type: string},
       description: "The lease."}
    WithLease:
      {name: lease, in: query, schema: {type: string},
       description: "The id of a lease for the key to end with."}
    WithTtl:
      {name: ttl, in: query, schema: {$ref: "#/components/schemas/Ttl"},
       description: "How long after the commit the key is to end. With neither this nor lease it stays, whatever it had before."}
    PathTid:
      {name: tid, in: path, required: true, schema: {$ref: "#/components/schemas/Tid"},
       description: "The transaction."}
    Kind:
      {name: kind, in: path, required: true, schema: {type: string, enum: [bodies, properties, children]},
       description: "Which cache."}
    BeforeParam:
      {name: before, in: query,
       schema: {oneOf: [{type: string}, {$ref: "#/components/schemas/Tid"}], x-go-type: string},
       description: "Read the state strictly before this tid, RFC 3339 time or date (UTC)."}
    ExactTid:
      {name: tid, in: query, schema: {$ref: "#/components/schemas/Tid"},
       description: "Read exactly this revision."}
    MinTid:
      {name: min_tid, in: query, schema: {$ref: "#/components/schemas/Tid"},
       description: "Wait up to 2 s until the node has this tid, else answer 503 behind."}
    KnownTid:
      {name: known_tid, in: query, schema: {$ref: "#/components/schemas/Tid"},
       description: "As min_tid, and answer 410 verify_required if this tid is not in the log."}
    Consistency:
      {name: consistency, in: query, schema: {type: string, enum: [linearizable, relaxed]},
       description: "relaxed accepts whatever the node has followed so far, which includes its own writes."}
    Limit:
      {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000},
       description: "The most entries to return: by default 1000, or 100 of a history or the log."}
    Cursor:
      {name: cursor, in: query, schema: {type: string},
       description: "The next_cursor of the previous page."}
    Prefix:
      {name: prefix, in: query, schema: {type: string},
       description: "Only keys that begin with this."}
    DeletedPrefix:
      {name: prefix, in: query, required: true, schema: {type: string, minLength: 1},
       description: "Delete the keys that begin with this."}
    Delimiter:
      {name: delimiter, in: query, schema: {type: string, minLength: 1},
       description: "Keys that have this after the prefix are rolled up into prefixes, which count towards limit."}
    Start:
      {name: start, in: query, schema: {type: string},
       description: "Only keys of the prefix that are this or later in byte order."}
    End:
      {name: end, in: query, schema: {type: string},
       description: "Only keys of the prefix that are before this in byte order. Empty is no bound."}
    KeyOrder:
      {name: order, in: query, schema: {type: string, enum: [asc, desc]},
       description: "asc, the default, or desc. It does not swap start and end."}
    WithValues:
      {name: values, in: query, schema: {type: boolean},
       description: "Give each object, or each write of one, its value. A page then ends at about 4 MiB of values."}
    MaxSize:
      {name: max_size, in: query, schema: {type: integer, format: int64, minimum: 0},
       description: "With values: leave out those of more bytes than this; by default 65536."}
    Prefixes:
      {name: prefix, in: query, explode: true, schema: {type: array, items: {type: string}},
       description: "Only keys that begin with one of these."}
    Keys:
      {name: key, in: query, explode: true, schema: {type: array, items: {type: string}},
       description: "Only these keys, and those of any prefix that is given."}
    WithSnapshot:
      {name: snapshot, in: query, schema: {type: boolean},
       description: "Send the state of the selected objects whenever there is no since to replay from, and never a reset."}
    Spaces:
      {name: space, in: query, explode: true, schema: {type: array, items: {$ref: "#/components/schemas/Space"}},
       description: "Only these spaces; by default objects."}
    Order:
      {name: order, in: query, schema: {type: string, enum: [desc, asc]},
       description: "By default desc, newest first."}
    Since:
      {name: since, in: query, schema: {$ref: "#/components/schemas/Tid"},
       description: "Start after this tid."}
    StoreId:
      {name: store_id, in: query, schema: {type: string},
       description: "The store that since came from."}
    Wait:
      {name: wait, in: query, schema: {type: string},
       description: "How long to wait for a change, such as 30s; at most 5m."}
    User:
      {name: user, in: query, schema: {type: string},
       description: "Who is writing, for the log."}
    Description:
      {name: description, in: query, schema: {type: string},
       description: "Why, for the log."}
    Etag:
      {name: etag, in: query, schema: {type: string},
       description: "The etag of the resource."}
    BaseTid:
      {name: base_tid, in: query, schema: {$ref: "#/components/schemas/Tid"},
       description: "The as_of at which the writer read. A later change to the entry is a conflict."}
    Purge:
      {name: purge, in: query, schema: {type: boolean},
       description: "Leave no tombstone."}
    IncludeDeleted:
      {name: include_deleted, in: query, schema: {type: boolean},
       description: "List tombstones too."}
    IfMatch:
      {name: If-Match, in: header, schema: {type: string},
       description: "Only if the key is at this quoted tid, or at one of several; * for any."}
    IfNoneMatch:
      {name: If-None-Match, in: header, schema: {type: string},
       description: "On a read, ETags already held. On a write, * means only if the key does not exist."}
    Range:
      {name: Range, in: header, schema: {type: string},
       description: "Byte ranges, such as bytes=0-99. Several give multipart/byteranges. If-Range is honoured; another unit gives the whole value."}
    LastEventId:
      {name: Last-Event-ID, in: header, schema: {type: string},
       description: "Resumes server-sent events; overrides since. Send an event's id back as it came."}
    IdempotencyKey:
      {name: Idempotency-Key, in: header, schema: {type: string},
       description: "For 24 hours, a repeat of the request on any node returns the first result."}
    NamedKey:
      {name: Tidemark-Key, in: header, schema: {type: string},
       description: "The key or id of the path again, percent-encoded. It restores slashes that a proxy merged; any other difference is a 400."}
    JsonLength:
      {name: Tidemark-Json-Length, in: header, schema: {type: integer, format: int64, minimum: 0},
       description: "The JSON ends after this many bytes. The raw values of the writes that have `attached` follow it, in order."}
  headers:
    Tid: {description: "The tid of the revision or deletion; 0 if there is none.", schema: {$ref: "#/components/schemas/Tid"}}
    NextTid: {description: "The tid that ended it, if it had ended by as_of.", schema: {$ref: "#/components/schemas/Tid"}}
    AsOf: {description: The tid at which the answer was true., schema: {$ref: "#/components/schemas/Tid"}}
    KeyLease: {description: "The id of the lease that the revision was written with, if it had one or a ttl.", schema: {type: string}}
    EchoedKey: {description: "The request's Tidemark-Key, if it had one.", schema: {type: string}}
    Size: {description: "The size of the whole value, if the request had a Tidemark-Key.", schema: {type: integer, format: int64}}
  requestBodies:
    Bytes:
      description: The bytes, of any Content-Type.
      # Given a wildcard, generators encode the bytes as JSON, or send the wildcard as their type.
      content: {application/octet-stream: {schema: {type: string, format: binary}}}
  responses:
    Value:
      description: The bytes, with the Content-Type they were stored with.
      headers: &revisionHeaders
        Tidemark-Tid: {$ref: "#/components/headers/Tid"}
        Tidemark-Next-Tid: {$ref: "#/components/headers/NextTid"}
        Tidemark-As-Of: {$ref: "#/components/headers/AsOf"}
        Tidemark-Lease: {$ref: "#/components/headers/KeyLease"}
        Tidemark-Key: {$ref: "#/components/headers/EchoedKey"}
        Tidemark-Size: {$ref: "#/components/headers/Size"}
        ETag: {description: "An object's tid in quotes, or a body's etag.", schema: {type: string}}
      content: {"*/*": {schema: {type: string, format: binary}}}
    Events:
      description: Server-sent events, each with a StreamMessage as its data.
      content: {text/event-stream: {schema: {$ref: "#/components/schemas/StreamMessage"}}}
    Refused:
      description: "invalid_request or invalid_key."
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    NotFound:
      description: "not_found, deleted or not_cached."
      headers: *revisionHeaders
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    Conflict:
      description: "conflict, with conflicts unless a range's as_of is not in the log; or already_committed."
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    Gone:
      description: "packed; verify_required, with reason and last_tid; timed_out; aborted; or lease_ended."
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    PreconditionFailed:
      description: "precondition_failed, with current_tid."
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    TooLarge:
      description: "too_large; the detail names the limit."
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    BadRange:
      description: "range_not_satisfiable. Content-Range has the size."
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    Unprocessable:
      description: "idempotency_mismatch or unknown_blob."
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    Unavailable:
      description: "unavailable."
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    Failed:
      description: "Any other error. unauthorized (401), forbidden (403), no_route (404), method_not_allowed (405), verify_required for known_tid (410), unavailable, overloaded, behind, read_only or locked (503) and no_space (507) changed nothing. After outcome_unknown (503), bad_origin (502) or internal (500), a write may have taken effect."
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
  schemas:
    Tid:
      description: A transaction's id and time, in microseconds since the Unix epoch. 0 means none.
      type: integer
      format: int64
      minimum: 0
      example: 1797500000000000
    Key:
      description: 1 to 1024 bytes of UTF-8, with no control character and no . or .. segment.
      type: string
      example: notes/today
    Before:
      description: A tid, an RFC 3339 time or a date.
      oneOf: [{$ref: "#/components/schemas/Tid"}, {type: string}]
    Ttl:
      description: A duration from 1s to 365d, in the units ms, s, m, h and d. Replies use none above h.
      type: string
      example: 30s
    Space: {type: string, enum: [objects, bodies, properties, children]}
    Reason: {type: string, enum: [too_old, packed, unknown_tid, other_store]}
    Source: {type: string, enum: [queue, age]}
    Code:
      type: string
      enum: [invalid_request, invalid_key, too_large, no_route, method_not_allowed, range_not_satisfiable, unauthorized,
        forbidden, idempotency_mismatch, unknown_blob, not_found, deleted, not_cached, conflict, precondition_failed,
        packed, verify_required, timed_out, aborted, already_committed, unavailable, overloaded, behind, read_only,
        locked, no_space, outcome_unknown, bad_origin, internal, lease_ended, too_many_leases]
    Problem:
      description: "An error (RFC 9457)."
      type: object
      required: [title, status, code, detail]
      properties:
        title: {type: string}
        status: {type: integer}
        code: {$ref: "#/components/schemas/Code"}
        detail: {type: string}
        conflicts: {type: array, items: {$ref: "#/components/schemas/KeyConflict"}}
        current_tid: {$ref: "#/components/schemas/Tid"}
        reason: {$ref: "#/components/schemas/Reason"}
        last_tid: {$ref: "#/components/schemas/Tid"}
      example: {"title": "Not Found", "status": 404, "code": "not_found", "detail": "key \"a\" does not exist"}
    KeyConflict:
      description: "A key that was not as required. A tid of 0 means that it does not exist. For a range, expected_tid is its as_of."
      type: object
      required: [key, expected_tid, current_tid]
      properties:
        key: {$ref: "#/components/schemas/Key"}
        expected_tid: {$ref: "#/components/schemas/Tid"}
        current_tid: {$ref: "#/components/schemas/Tid"}
    Written:
      description: "A write of one key."
      type: object
      required: [key, tid]
      properties:
        key: {$ref: "#/components/schemas/Key"}
        tid: {$ref: "#/components/schemas/Tid"}
        lease: {type: string, description: The id of the key's lease.}
      example: {"key": "notes/today", "tid": 1797500000000000}
    Revision:
      description: "Valid from tid up to, not including, next_tid. Listed with values, it has text if its value is UTF-8 and else base64; neither if it is above max_size, or erased."
      type: object
      required: [key, tid, deleted, size]
      properties:
        key: {$ref: "#/components/schemas/Key"}
        tid: {$ref: "#/components/schemas/Tid"}
        next_tid: {$ref: "#/components/schemas/Tid"}
        deleted: {type: boolean}
        size: {type: integer, format: int64}
        content_type: {type: string}
        text: {type: string}
        base64: {type: string, format: byte}
        erased: {type: boolean}
        lease: {type: string, description: The id of the lease that the key ends with.}
    Listing:
      description: "A page of keys. It has prefixes if a delimiter was given: each ends with that, and holds a key."
      type: object
      required: [objects, as_of]
      properties:
        objects: {type: array, items: {$ref: "#/components/schemas/Revision"}}
        as_of: {$ref: "#/components/schemas/Tid"}
        next_cursor: {type: string}
        prefixes: {type: array, items: {type: string}}
    Usage:
      description: "How many keys there were at as_of, and the bytes of their values."
      type: object
      required: [keys, size, as_of]
      properties:
        keys: {type: integer, format: int64}
        size: {type: integer, format: int64}
        as_of: {$ref: "#/components/schemas/Tid"}
    # Not Deleted, which oapi-codegen makes of the code deleted.
    PrefixDeleted:
      description: "How many keys were deleted."
      type: object
      required: [tid, deleted]
      properties:
        tid: {$ref: "#/components/schemas/Tid"}
        deleted: {type: integer, format: int64}
    HistoryEntry:
      description: "A revision, and who wrote it. One that is erased has lost its value."
      type: object
      required: [key, tid, deleted, size, time, user, description]
      properties:
        key: {$ref: "#/components/schemas/Key"}
        tid: {$ref: "#/components/schemas/Tid"}
        next_tid: {$ref: "#/components/schemas/Tid"}
        deleted: {type: boolean}
        size: {type: integer, format: int64}
        content_type: {type: string}
        time: {type: string, format: date-time}
        user: {type: string}
        description: {type: string}
        identity: {type: string}
        meta: {type: object, additionalProperties: true}
        erased: {type: boolean}
        lease: {type: string}
    History:
      description: "A page of revisions."
      type: object
      required: [revisions, as_of]
      properties:
        revisions: {type: array, items: {$ref: "#/components/schemas/HistoryEntry"}}
        as_of: {$ref: "#/components/schemas/Tid"}
        next_cursor: {type: string}
    LoadRequest:
      description: "Values larger than max_size are left out."
      type: object
      required: [keys]
      properties:
        keys: {type: array, items: {$ref: "#/components/schemas/Key"}}
        before: {$ref: "#/components/schemas/Before"}
        max_size: {type: integer, format: int64}
      example: {"keys": ["a", "b"]}
    Object:
      description: "A value; or an absence, with code; or a value left out, with omitted."
      type: object
      required: [key, tid, deleted, size]
      properties:
        key: {$ref: "#/components/schemas/Key"}
        tid: {$ref: "#/components/schemas/Tid"}
        next_tid: {$ref: "#/components/schemas/Tid"}
        deleted: {type: boolean}
        size: {type: integer, format: int64}
        content_type: {type: string}
        code: {$ref: "#/components/schemas/Code"}
        omitted: {type: boolean}
        base64: {type: string, format: byte}
        lease: {type: string}
    Loaded:
      description: "One snapshot."
      type: object
      required: [as_of, objects]
      properties:
        as_of: {$ref: "#/components/schemas/Tid"}
        objects: {type: array, items: {$ref: "#/components/schemas/Object"}}
    Write:
      description: "Has a key and exactly one of text, json, base64, attached, blob and delete; or just prefix and delete. An if_tid of 0 means that the key must not exist."
      type: object
      properties:
        # Go programs set it to a string, not to a pointer.
        key: {type: string, x-go-type-skip-optional-pointer: true, description: "The key. Required unless there is a prefix."}
        text: {type: string}
        json: {description: Any JSON value., anyOf: [{type: object, nullable: true}, {type: array, items: {anyOf: [{type: object, nullable: true}, {}]}}, {type: string}, {type: number}, {type: boolean}]}
        base64: {type: string, format: byte}
        attached: {type: integer, format: int64, minimum: 0, description: "The size of a value that follows the JSON; see Tidemark-Json-Length."}
        blob: {type: string}
        delete: {type: boolean}
        content_type: {type: string}
        if_tid: {$ref: "#/components/schemas/Tid"}
        prefix: {type: string, minLength: 1, description: "Deletes every key that begins with this, before the other writes."}
        lease: {type: string, description: The id of a lease for the key to end with.}
        ttl: {$ref: "#/components/schemas/Ttl"}
    Read:
      description: "A key and the tid it was seen at."
      type: object
      required: [key, tid]
      properties:
        key: {$ref: "#/components/schemas/Key"}
        tid: {$ref: "#/components/schemas/Tid"}
    KeyRange:
      description: "Holds if no key of prefix, from start up to, not including, end, was written or deleted after as_of. That is a listing's as_of, or a tid."
      type: object
      required: [prefix, as_of]
      properties:
        prefix: {type: string}
        start: {type: string}
        end: {type: string}
        as_of: {$ref: "#/components/schemas/Tid"}
      example: {"prefix": "seats/", "as_of": 1797500000000000}
    Annotation:
      description: "What the log records of a transaction."
      type: object
      properties:
        user: {type: string}
        description: {type: string}
        meta: {type: object, additionalProperties: true}
    Commit:
      description: "With no writes, it checks its reads and ranges and answers the last tid."
      type: object
      properties:
        writes: {type: array, items: {$ref: "#/components/schemas/Write"}}
        reads: {type: array, items: {$ref: "#/components/schemas/Read"}}
        user: {type: string}
        description: {type: string}
        meta: {type: object, additionalProperties: true}
        ranges: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/KeyRange"}}
      example: {"writes": [{"key": "a", "text": "hi", "if_tid": 0}], "reads": [{"key": "b", "tid": 1797500000000000}], "description": "greet"}
    KeyedCommit:
      description: "A commit with its idempotency key."
      type: object
      properties:
        writes: {type: array, items: {$ref: "#/components/schemas/Write"}}
        reads: {type: array, items: {$ref: "#/components/schemas/Read"}}
        user: {type: string}
        description: {type: string}
        meta: {type: object, additionalProperties: true}
        idempotency_key: {type: string}
        ranges: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/KeyRange"}}
    Commits:
      description: "Independent commits."
      type: object
      required: [commits]
      properties:
        commits: {type: array, items: {$ref: "#/components/schemas/KeyedCommit"}}
    # Not CommitResult, which orval makes of the operation commit.
    CommitOutcome:
      x-go-name: CommitResult
      description: "Has a tid or an error."
      type: object
      properties:
        tid: {$ref: "#/components/schemas/Tid"}
        error: {$ref: "#/components/schemas/Problem"}
    CommitResults:
      description: "In the order asked."
      type: object
      required: [results]
      properties:
        results: {type: array, items: {$ref: "#/components/schemas/CommitOutcome"}}
    Committed:
      description: "A committed transaction."
      type: object
      required: [tid]
      properties:
        tid: {$ref: "#/components/schemas/Tid"}
      example: {"tid": 1797500000000000}
    Prepared:
      description: "A vote."
      type: object
      required: [id, expires_at]
      properties:
        id: {type: string}
        expires_at: {type: string, format: date-time}
    LeaseRequest:
      description: "How long a lease is to last unless it is renewed."
      type: object
      required: [ttl]
      properties:
        ttl: {$ref: "#/components/schemas/Ttl"}
      example: {"ttl": "30s"}
    Lease:
      description: "A lease. It does not end before expires_at, which is by the database's clock."
      type: object
      required: [id, ttl, expires_at]
      properties:
        id: {type: string}
        ttl: {$ref: "#/components/schemas/Ttl"}
        expires_at: {type: string, format: date-time}
    Renewals:
      description: "The leases to renew."
      type: object
      required: [ids]
      properties:
        ids: {type: array, items: {type: string}}
    RenewalOutcome:
      description: "Has either expires_at or error."
      type: object
      properties:
        expires_at: {type: string, format: date-time}
        error: {$ref: "#/components/schemas/Problem"}
    RenewalResults:
      description: "An outcome for each lease."
      type: object
      required: [results]
      properties:
        results: {type: array, items: {$ref: "#/components/schemas/RenewalOutcome"}}
    LeaseWithKeys:
      description: "A lease, and its keys at as_of in byte order. One that is not renewable stands for the ttl of a commit's writes."
      type: object
      required: [id, ttl, expires_at, renewable, keys, as_of]
      properties:
        id: {type: string}
        ttl: {$ref: "#/components/schemas/Ttl"}
        expires_at: {type: string, format: date-time}
        renewable: {type: boolean}
        keys: {type: array, items: {$ref: "#/components/schemas/Key"}}
        as_of: {$ref: "#/components/schemas/Tid"}
    Aborted:
      description: "An aborted transaction."
      type: object
      required: [id]
      properties:
        id: {type: string}
    Uploaded:
      description: "A value that a write can name."
      type: object
      required: [blob, size]
      properties:
        blob: {type: string}
        size: {type: integer, format: int64}
    Change:
      description: "A key that was written or deleted. With values, the write of an object has size, content_type, and text if its value is UTF-8 or else base64; neither if that is above max_size, or erased. In the log, one whose revision has been packed away has only packed."
      type: object
      required: [space, key, deleted]
      properties:
        space: {$ref: "#/components/schemas/Space"}
        key: {$ref: "#/components/schemas/Key"}
        deleted: {type: boolean}
        size: {type: integer, format: int64}
        content_type: {type: string}
        lease: {type: string}
        text: {type: string}
        base64: {type: string, format: byte}
        erased: {type: boolean}
        packed: {type: boolean}
    SnapshotObject:
      description: "A key as it was at a snapshot's tid. With values it has text or base64, as a Change does."
      type: object
      required: [key, tid, size, content_type]
      properties:
        key: {$ref: "#/components/schemas/Key"}
        tid: {$ref: "#/components/schemas/Tid"}
        size: {type: integer, format: int64}
        content_type: {type: string}
        lease: {type: string}
        text: {type: string}
        base64: {type: string, format: byte}
        erased: {type: boolean}
    Invalidation:
      description: "What a transaction changed."
      type: object
      required: [tid, changes]
      properties:
        tid: {$ref: "#/components/schemas/Tid"}
        changes: {type: array, items: {$ref: "#/components/schemas/Change"}}
      example: {"tid": 1797500000000000, "changes": [{"space": "objects", "key": "a", "deleted": false}]}
    LogEntry:
      description: "identity is who the server authenticated, whatever user claims."
      type: object
      required: [tid, time, changes]
      properties:
        tid: {$ref: "#/components/schemas/Tid"}
        time: {type: string, format: date-time}
        user: {type: string}
        description: {type: string}
        meta: {type: object, additionalProperties: true}
        identity: {type: string}
        changes: {type: array, items: {$ref: "#/components/schemas/Change"}}
    Log:
      description: "A page of the log."
      type: object
      required: [transactions, as_of]
      properties:
        transactions: {type: array, items: {$ref: "#/components/schemas/LogEntry"}}
        as_of: {$ref: "#/components/schemas/Tid"}
        next_cursor: {type: string}
    RevertRequest:
      description: "The keys of prefix are to be as a read with this before sees them. The empty prefix is the whole store."
      type: object
      required: [prefix, before]
      properties:
        prefix: {type: string}
        before: {$ref: "#/components/schemas/Before"}
        dry_run: {type: boolean}
        user: {type: string}
        description: {type: string}
        meta: {type: object, additionalProperties: true}
      example: {"prefix": "config/", "before": "2026-01-01T12:00:00Z", "dry_run": true}
    Reverted:
      description: "How many keys were written or deleted. A dry run has the changes that it would make as of tid."
      type: object
      required: [tid, changed]
      properties:
        tid: {$ref: "#/components/schemas/Tid"}
        changed: {type: integer, format: int64}
        changes: {type: array, items: {$ref: "#/components/schemas/Change"}}
    EraseRequest:
      description: "The key whose ended revisions are to lose their values."
      type: object
      required: [key]
      properties:
        key: {$ref: "#/components/schemas/Key"}
    Erased:
      description: "How many revisions lost their value."
      type: object
      required: [erased]
      properties:
        erased: {type: integer, format: int64}
    PackRequest:
      description: "before is clamped to the last tid plus one."
      type: object
      required: [before]
      properties:
        before: {$ref: "#/components/schemas/Before"}
        dry_run: {type: boolean}
      example: {"before": "2026-01-01", "dry_run": true}
    PackReport:
      description: "The revisions dropped, and the size of their values."
      type: object
      required: [pack_tid, revisions, bytes, dry_run]
      properties:
        pack_tid: {$ref: "#/components/schemas/Tid"}
        revisions: {type: integer, format: int64}
        bytes: {type: integer, format: int64}
        dry_run: {type: boolean}
    Replay:
      description: "more tells that the log goes on after last_tid."
      type: object
      required: [source, last_tid, more, transactions]
      properties:
        source: {$ref: "#/components/schemas/Source"}
        last_tid: {$ref: "#/components/schemas/Tid"}
        more: {type: boolean}
        transactions: {type: array, items: {$ref: "#/components/schemas/Invalidation"}}
        read_only: {type: boolean, description: "True from a read-only node, which may lag."}
    StreamMessage:
      description: "hello comes first, with store_id, last_tid, name, read_only, heartbeat_ms, prefix, clock and, before a replay, source. invalidate has transactions. bookmark has the tid through which all has been sent, and the id of the sync it answers. reset has reason and last_tid, and ends the stream. snapshot has tid, more and objects: once more is false, those of all its messages replace the subscriber's state. sync, with an id, is the one message a websocket client may send."
      type: object
      required: [type]
      properties:
        type: {type: string, enum: [hello, invalidate, bookmark, reset, sync, snapshot]}
        store_id: {type: string}
        name: {type: string}
        read_only: {type: boolean}
        heartbeat_ms: {type: integer, format: int64}
        prefix: {type: string, description: "What the caller is limited to. The stream tells of no other key."}
        clock: {type: integer, format: int64, description: "The database's time, in the unit of tids."}
        source: {$ref: "#/components/schemas/Source"}
        last_tid: {$ref: "#/components/schemas/Tid"}
        transactions: {type: array, items: {$ref: "#/components/schemas/Invalidation"}}
        tid: {$ref: "#/components/schemas/Tid"}
        id: {type: integer, format: int64}
        reason: {$ref: "#/components/schemas/Reason"}
        more: {type: boolean}
        objects: {type: array, items: {$ref: "#/components/schemas/SnapshotObject"}}
      example: {"type": "bookmark", "tid": 1797500000000000}
    VerifyRequest:
      description: "A deletion is named by its tid; 0 says that the key has no revision."
      type: object
      required: [entries]
      properties:
        entries: {type: array, items: {$ref: "#/components/schemas/Read"}}
        space: {$ref: "#/components/schemas/Space"}
    Verified:
      description: "Every other entry was current at as_of."
      type: object
      required: [as_of, stale]
      properties:
        as_of: {$ref: "#/components/schemas/Tid"}
        stale: {type: array, items: {$ref: "#/components/schemas/Key"}}
    Properties:
      description: "Names are {namespace}name, or bare. A conflict over an entry with attributes is a 409."
      type: object
      required: [properties]
      properties:
        properties: {type: object, additionalProperties: {type: string}}
        attributes: {type: object, additionalProperties: true}
      example: {"properties": {"{DAV:}getetag": "\"v1\""}}
    PropertiesPatch:
      description: "Removals are applied first."
      type: object
      properties:
        set: {type: object, additionalProperties: {type: string}}
        remove: {type: array, items: {type: string}}
    CachedProperties:
      description: "A hit."
      type: object
      required: [id, tid, as_of, properties]
      properties:
        id: {$ref: "#/components/schemas/Key"}
        tid: {$ref: "#/components/schemas/Tid"}
        as_of: {$ref: "#/components/schemas/Tid"}
        properties: {type: object, additionalProperties: {type: string}}
        attributes: {type: object, additionalProperties: true}
    Children:
      description: "A set of names."
      type: object
      required: [names]
      properties:
        names: {type: array, items: {type: string}}
        attributes: {type: object, additionalProperties: true}
      example: {"names": ["a.txt", "b/"]}
    ChildrenPatch:
      description: "Removals are applied first."
      type: object
      properties:
        add: {type: array, items: {type: string}}
        remove: {type: array, items: {type: string}}
    CachedChildren:
      description: "A hit, with its names in byte order."
      type: object
      required: [id, tid, as_of, names]
      properties:
        id: {$ref: "#/components/schemas/Key"}
        tid: {$ref: "#/components/schemas/Tid"}
        as_of: {$ref: "#/components/schemas/Tid"}
        names: {type: array, items: {type: string}}
        attributes: {type: object, additionalProperties: true}
    CacheWritten:
      description: "tid is that of the entry as it now stands."
      type: object
      required: [tid, outcome]
      properties:
        tid: {$ref: "#/components/schemas/Tid"}
        outcome: {type: string, enum: [stored, unchanged, resolved, invalidated]}
      example: {"tid": 1797500000000000, "outcome": "stored"}
    CacheEntry:
      description: "An entry or a tombstone."
      type: object
      required: [id, tid, deleted]
      properties:
        id: {$ref: "#/components/schemas/Key"}
        tid: {$ref: "#/components/schemas/Tid"}
        deleted: {type: boolean}
    CacheListing:
      description: "A page of a cache."
      type: object
      required: [entries, as_of]
      properties:
        entries: {type: array, items: {$ref: "#/components/schemas/CacheEntry"}}
        as_of: {$ref: "#/components/schemas/Tid"}
        next_cursor: {type: string}
    InvalidateRequest:
      description: "The ids to invalidate."
      type: object
      required: [prefix]
      properties:
        prefix: {type: string}
      example: {"prefix": "/reports/"}
    Invalidated:
      description: "How many entries became tombstones."
      type: object
      required: [tid, invalidated]
      properties:
        tid: {$ref: "#/components/schemas/Tid"}
        invalidated: {type: integer, format: int64}
    Swept:
      description: "How many entries were evicted."
      type: object
      required: [evicted]
      properties:
        evicted: {type: integer, format: int64}
    HitCounts:
      description: "Reads of one cache."
      type: object
      required: [hits, misses]
      properties:
        hits: {type: integer, format: int64}
        misses: {type: integer, format: int64}
    CacheStats:
      description: "By cache."
      type: object
      required: [caches]
      properties:
        caches: {type: object, additionalProperties: {$ref: "#/components/schemas/HitCounts"}}
    Status:
      description: "pack_tid is the earliest before that can be read."
      type: object
      required: [store_id, name, last_tid, pack_tid, read_only, version]
      properties:
        store_id: {type: string}
        name: {type: string}
        last_tid: {$ref: "#/components/schemas/Tid"}
        pack_tid: {$ref: "#/components/schemas/Tid"}
        read_only: {type: boolean}
        version: {type: string}
    Resource:
      description: "Property values are XML content, in which the prefix D stands for DAV:."
      type: object
      required: [properties, children]
      properties:
        properties: {type: object, additionalProperties: {type: string}}
        children: {type: array, items: {type: string}}
    Health:
      description: "All is well."
      type: object
      required: [status]
      properties:
        status: {type: string, enum: [ok]}

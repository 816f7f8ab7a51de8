## Annal's settings. Whoever can read this file can make an admin's token.
## ANNAL_* variables and flags override it; docs/configuration.md lists every setting.

data: annal-data

## Use 0.0.0.0:7741 to serve other machines, with tls or behind a proxy that has it.
listen: 127.0.0.1:7741

# tls:
#   cert_file: /etc/annal/fullchain.pem
#   key_file: /etc/annal/privkey.pem

## Pages from other origins may use the server only if they are listed.
# origins: ["http://localhost:5173", "https://app.example.com"]

auth:
  jwt:
    ## Your backend signs its users' tokens with this (HS256), as 'annal token' does.
    secret: "$SECRET"
    ## To accept an identity provider's tokens:
    # jwks_url: https://id.example.com/.well-known/jwks.json
    # issuer: https://id.example.com/
    # audience: annal

  ## Credentials for programs. 'annal key NAME' makes another.
  api_keys:
$KEY
  ## Whatever no token, key or rule grants is denied. {user} is the principal's id.
  # rules:
  #   - publish: ["chat.*"]
  #     subscribe: ["chat.*", "user.{user}.**"]
  #   - roles: [moderator]
  #     subscribe: ["reports.*"]

## Everything is kept for ever, unless an entry here says otherwise.
# channels:
#   - pattern: "chat.*"
#     max_age: 90d
#     max_members: 500

# retention:
#   activity: 30d

## For a cluster, give every node this same file; see docs/cluster.md.
# cluster:
#   url: ["nats://a:4222", "nats://b:4222", "nats://c:4222"]

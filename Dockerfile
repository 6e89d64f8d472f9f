FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /tidemark ./cmd/tidemark

# The image holds no PostgreSQL: give it TIDEMARK_DATABASE_URL.
FROM alpine:3.22
COPY --from=build /tidemark /usr/local/bin/tidemark
USER nobody
ENV TIDEMARK_LISTEN=:8100
EXPOSE 8100
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD wget -q -O /dev/null http://127.0.0.1:8100/readyz
ENTRYPOINT ["tidemark"]
CMD ["serve"]

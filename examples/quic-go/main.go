// An HTTP/3 file server whose connection IDs name it to the balancer. See docs/tasks/routable-cids.md.
//
// On Debian 13, with golang-go and golang-github-lucas-clemente-quic-go-dev (elsewhere, run `go mod tidy` first):
//
//	GO111MODULE=off GOPATH=/usr/share/gocode go build -o server
//	./server -sid 0001 -cid-key-file cid.key -cert cert.pem -key key.pem -root www
package main

import (
	"crypto/tls"
	"encoding/hex"
	"flag"
	"log"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

func main() {
	listen := flag.String("listen", ":443", "UDP address")
	root := flag.String("root", "www", "folder to serve")
	certFile := flag.String("cert", "cert.pem", "TLS certificate chain")
	keyFile := flag.String("key", "key.pem", "TLS private key")
	configID := flag.Int("conf-id", 0, "conf_id in conf.json")
	sid := flag.String("sid", "", "this server's sid in conf.json")
	nonceLen := flag.Int("nonce-len", 6, "nonce_len in conf.json")
	cidKeyFile := flag.String("cid-key-file", "", "key_file in conf.json, in hex (default: clear CIDs)")
	retry := flag.Bool("retry", false, "send every new client a Retry")
	flag.Parse()

	var cidKey []byte
	if *cidKeyFile != "" {
		cidKey = fromHex(*cidKeyFile, string(must(os.ReadFile(*cidKeyFile))))
	}
	transport := &quic.Transport{
		Conn:                  must(net.ListenPacket("udp", *listen)),
		ConnectionIDGenerator: must(NewGenerator(*configID, fromHex("-sid", *sid), *nonceLen, cidKey)),
		VerifySourceAddress:   func(net.Addr) bool { return *retry },
	}

	certificate := must(tls.LoadX509KeyPair(*certFile, *keyFile))
	tlsConfig := http3.ConfigureTLSConfig(&tls.Config{Certificates: []tls.Certificate{certificate}})
	listener := must(transport.ListenEarly(tlsConfig, &quic.Config{Allow0RTT: true}))
	log.Fatal((&http3.Server{Handler: http.FileServer(http.Dir(*root))}).ServeListener(listener))
}

// The message leaves the text out, as it may be a key.
func fromHex(source, text string) []byte {
	octets, err := hex.DecodeString(strings.TrimSpace(text))
	if err != nil || len(octets) == 0 {
		log.Fatalf("%s must hold pairs of hex digits", source)
	}
	return octets
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

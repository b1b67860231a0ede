import { once } from 'node:events';
import net from 'node:net';

export type ProxiedConnection = ReturnType<typeof createProxiedConnection>;

function createProxiedConnection(client: net.Socket, upstream: net.Socket) {
  const cut = () => [client, upstream].forEach((socket) => socket.destroy());
  const connection = {
    cut,
    /** Cuts the connection when the next response arrives, so the server has run the statement. */
    cutsResponse: false,
    /** Delays the server's responses, which the client sees as a statement that does not end. */
    delayResponses(milliseconds: number) {
      upstream.pause();
      setTimeout(() => upstream.resume(), milliseconds);
    },
  };
  client.on('data', (data) => upstream.write(data));
  upstream.on('data', (data) => (connection.cutsResponse ? cut() : client.write(data)));
  client.on('close', () => upstream.end().resume());
  upstream.on('close', () => client.end());
  for (const socket of [client, upstream]) socket.setNoDelay().on('error', cut);
  return connection;
}

/** A TCP proxy on loopback in front of the test database, which can delay or cut each connection. */
export async function startFaultProxy(databaseUrl: string) {
  const url = new URL(databaseUrl);
  const [host, port] = [url.hostname, Number(url.port) || (/^p/.test(databaseUrl) ? 5432 : 3306)];
  const connections = new Map<number, ProxiedConnection>();
  const server = net.createServer((client) =>
    connections.set(client.remotePort!, createProxiedConnection(client, net.connect(port, host))),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  url.host = `127.0.0.1:${(server.address() as net.AddressInfo).port}`;
  return {
    url: url.href,
    /** The proxy's side of a connection of `pg` or `mysql2`. */
    getConnection: (client: any) =>
      connections.get((client.connection ?? client).stream.localPort as number),
    close() {
      for (const { cut } of connections.values()) cut();
      server.close();
    },
  };
}

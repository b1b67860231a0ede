import { once } from 'node:events';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import { Controller } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, MessagePattern, Transport } from '@nestjs/microservices';
import { actor, Rbac } from 'nestjs-grant';
import { Column, Entity, PrimaryColumn, type Repository } from 'typeorm';

@Entity()
@Rbac<Note>({
  bypass: 'admin',
  roles: { authenticated: { actions: ['*'], scope: { ownerId: actor('id') } } },
})
export class Note {
  @PrimaryColumn('int') id: number;
  @Column('int') ownerId: number;
  @Column('varchar', { default: '' }) text: string;
}

export const NOTES = [
  { id: 1, ownerId: 1, text: 'of ann' },
  { id: 2, ownerId: 2, text: 'of bob' },
];

export const ann = { id: 1 };
export const bob = { id: 2 };
export const admin = { id: 3, roles: ['admin'] };

/** Whose rights the running code has, going by what the database gives it. */
export const rightsOver = (notes: Repository<Note>): Promise<string> =>
  notes.find({ order: { id: 'ASC' } }).then(
    (rows) => ({ '1': 'ann', '2': 'bob', '1,2': 'all' })[rows.map(({ id }) => id).join()] ?? 'none',
    (error) => (/grant\.bind\(fn\)/.test(error.message) ? error.code : error.message),
  );

export const NOBODY = 'GRANT_NO_CONTEXT';

/** Listens on a free port of this machine. `close` also ends its connections. */
export async function listen(server: Server) {
  const sockets: Socket[] = [];
  server.on('connection', (socket) => sockets.push(socket.on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    address: { host: '127.0.0.1', port: (server.address() as AddressInfo).port },
    sockets,
    async close() {
      for (const socket of sockets) socket.destroy();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}

export const echo = (socket: Socket) => void socket.on('error', () => {}).pipe(socket);

@Controller()
class Echoes {
  @MessagePattern('echo') echo(data: unknown) {
    return data;
  }
}

/** A TCP microservice, and a way to make clients for it that have yet to connect. */
export async function startEchoService() {
  const { address: options, close } = await listen(createServer());
  await close();
  const service = await NestFactory.createMicroservice(
    { module: class EchoModule {}, controllers: [Echoes] },
    { transport: Transport.TCP, options, logger: false },
  );
  await service.listen();
  return {
    newClient: () => ClientProxyFactory.create({ transport: Transport.TCP, options }),
    close: () => service.close(),
  };
}

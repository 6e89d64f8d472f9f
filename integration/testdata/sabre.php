<?php
// A router for `php -S` that serves the folder "share" beside it at /share/, with locks and dead properties.
require '/usr/share/php/Sabre/autoload.php';

$server = new Sabre\DAV\Server(new Sabre\DAV\FSExt\Directory(__DIR__ . '/share'));
$server->setBaseUri('/share/');
$server->addPlugin(new Sabre\DAV\Locks\Plugin(new Sabre\DAV\Locks\Backend\File(__DIR__ . '/locks')));
$server->exec();
